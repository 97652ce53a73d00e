"""The router's tables. Times are Unix milliseconds.

A lookup reads one range of ``providers`` and copies finished JSON out of ``records``, where the
keys that a peer announces with the same addresses share one row. ``amounts`` holds running
totals, since counting a large table for each write would be slow.
"""

from daemonkit.storage import Schema

SCHEMA = Schema(
    "delegated-routing",
    [
        """
        CREATE TABLE providers (
            multihash BLOB NOT NULL,
            peer BLOB NOT NULL,
            kind INTEGER NOT NULL,
            record BLOB NOT NULL,
            signed_at INTEGER NOT NULL,
            tag INTEGER NOT NULL,
            expires INTEGER NOT NULL,
            forget INTEGER NOT NULL,
            PRIMARY KEY (multihash, peer, kind)
        ) WITHOUT ROWID;
        CREATE INDEX providers_to_forget ON providers (forget);

        CREATE TABLE records (
            id BLOB PRIMARY KEY,
            peer BLOB NOT NULL,
            kind INTEGER NOT NULL,
            signed_at INTEGER NOT NULL,
            expires INTEGER NOT NULL,
            forget INTEGER NOT NULL,
            body BLOB NOT NULL
        ) WITHOUT ROWID;
        CREATE INDEX records_of_peer ON records (peer, signed_at);
        CREATE INDEX records_to_forget ON records (forget);

        CREATE TABLE names (
            name BLOB PRIMARY KEY,
            expires INTEGER NOT NULL,
            precedence BLOB NOT NULL,
            body BLOB NOT NULL
        );
        CREATE INDEX names_to_forget ON names (expires);

        CREATE TABLE amounts (
            what TEXT PRIMARY KEY,
            amount INTEGER NOT NULL
        )
        """
    ],
)
