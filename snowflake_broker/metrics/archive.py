"""The metrics on disk: unfinished intervals and the last document in SQLite, and every document in a log."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from twisted.logger import Logger

from daemonkit.files import OWNER_ONLY
from daemonkit.storage import IDatabase, Schema, Transaction
from snowflake_broker.metrics.tally import Tally

SCHEMA = Schema(
    "snowflake-broker",
    [
        """
        CREATE TABLE tallies (
            start INTEGER NOT NULL, name TEXT NOT NULL, record BLOB NOT NULL, PRIMARY KEY (start, name)
        );
        CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)
        """
    ],
)

_log = Logger()


class Archive:
    """Its methods raise StorageUnavailable."""

    def __init__(self, database: IDatabase) -> None:
        self._database = database
        self._revisions: dict[int, int] = {}
        self._facts: Mapping[str, str] = {}

    async def load(self) -> tuple[list[Tally], dict[str, str]]:
        """The tallies, oldest first, and the facts."""
        tallies: dict[int, Tally] = {}
        for start, name, record in await self._database.lookup("SELECT * FROM tallies ORDER BY start"):
            try:
                tallies.setdefault(start, Tally(start)).merge(name, record)
            except ValueError:
                _log.warn("Skipping the damaged metrics record {name}", name=name)
        facts = await self._database.lookup("SELECT name, value FROM facts")
        return list(tallies.values()), dict(facts)

    async def save(self, tallies: Sequence[Tally], facts: Mapping[str, str]) -> None:
        """Write what has changed, and delete every other tally."""
        revisions = {tally.start: tally.revision for tally in tallies}
        if (revisions, facts) == (self._revisions, self._facts):
            return
        rows = [
            (tally.start, name, record)
            for tally in tallies
            for name, record in tally.records(self._revisions.get(tally.start, 0)).items()
        ]

        def write(transaction: Transaction) -> None:
            kept = ", ".join("?" * len(revisions))
            transaction.execute(f"DELETE FROM tallies WHERE start NOT IN ({kept})", list(revisions))
            transaction.executemany("INSERT OR REPLACE INTO tallies VALUES (?, ?, ?)", rows)
            transaction.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", facts.items())

        await self._database.write(write)
        self._revisions, self._facts = revisions, facts


def append_once(path: Path, document: str) -> None:
    """Append all of a document or none, unless a run that then crashed already has. Raises OSError."""
    data = document.encode()
    with open(os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, OWNER_ONLY), "r+b", buffering=0) as log:
        if not path.is_file():
            log.write(data)
            return
        size = os.fstat(log.fileno()).st_size
        if os.pread(log.fileno(), len(data), max(0, size - len(data))) == data:
            return
        try:
            while data:
                data = data[log.write(data) :]
            os.fsync(log.fileno())
        except OSError:
            log.truncate(size)
            raise
