"""The backend's tables. Every write has a revision, so an instance can ask what it has missed."""

import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import msgspec
from twisted.internet.defer import Deferred

from daemonkit.storage import IDatabase, Row, Schema, Transaction
from rdsys.records import AnyRecord

SCHEMA = Schema(
    "rdsys",
    [
        """
        CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
        CREATE TABLE assignments (
            identifier TEXT PRIMARY KEY,
            pool TEXT NOT NULL,
            moved INTEGER NOT NULL DEFAULT 0
        ) WITHOUT ROWID;
        CREATE INDEX assignments_moved ON assignments (moved) WHERE moved > 0;
        CREATE TABLE records (
            subject TEXT NOT NULL,
            name TEXT NOT NULL,
            content TEXT NOT NULL,
            expires REAL NOT NULL,
            revision INTEGER NOT NULL,
            PRIMARY KEY (subject, name)
        );
        CREATE INDEX records_revision ON records (revision)
        """
    ],
)
# SQLite before 3.32 takes 999 parameters in a statement.
ROWS_PER_STATEMENT = 400
# The revision to claim in order to get everything afresh.
NOTHING_KNOWN = -1

_Result = TypeVar("_Result")
_Item = TypeVar("_Item")
_decode_record: Callable[[str], AnyRecord] = msgspec.json.Decoder(AnyRecord).decode


@dataclass(frozen=True)
class Changes:
    """What was written after one revision and up to another."""

    after: int
    revision: int
    records: Sequence[AnyRecord]
    # The bridges that have changed pools, which only an operator's wish or a closed pool causes.
    moves: Mapping[str, str]
    # Whether this is everything, and replaces what was known.
    afresh: bool


def batches(items: Sequence[_Item], size: int = ROWS_PER_STATEMENT) -> Iterator[Sequence[_Item]]:
    return (items[start : start + size] for start in range(0, len(items), size))


class Tables:
    """The tables, within one transaction."""

    def __init__(self, transaction: Transaction) -> None:
        self._execute, self._execute_many = transaction.execute, transaction.executemany

    def _setting(self, name: str) -> str | None:
        row = self._execute("SELECT value FROM settings WHERE name = ?", [name]).fetchone()
        return row[0] if row else None

    def _set(self, name: str, value: str) -> None:
        upsert = "INSERT INTO settings VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
        self._execute(upsert, [name, value])

    @cached_property
    def hash_key(self) -> bytes:
        """Made by the first instance that needs it."""
        if (key := self._setting("hash_key")) is None:
            self._set("hash_key", key := secrets.token_hex(32))
        return bytes.fromhex(key)

    @cached_property
    def _next_revision(self) -> int:
        revision = int(self._setting("revision") or 0) + 1
        self._set("revision", str(revision))
        return revision

    def _select_in(self, query: str, keys: Sequence[str]) -> Iterator[Row]:
        for batch in batches(keys):
            yield from self._execute(f"{query} IN ({','.join('?' * len(batch))})", batch).fetchall()

    def pools_of(self, identifiers: Sequence[str]) -> dict[str, str]:
        """The stored pool of each fingerprint or address that has one."""
        if not (identifiers and self._execute("SELECT 1 FROM assignments LIMIT 1").fetchone()):
            return {}
        query = "SELECT identifier, pool FROM assignments WHERE identifier"
        return dict(self._select_in(query, sorted(identifiers)))

    def remember_pools(self, pools: Mapping[str, str]) -> None:
        """An identifier that has a pool keeps it."""
        # In the table's own order, so that each of its pages is written once.
        for batch in batches(sorted(pools)):
            rows = ",".join(["(?,?)"] * len(batch))
            insert = f"INSERT INTO assignments (identifier, pool) VALUES {rows} ON CONFLICT DO NOTHING"
            self._execute(insert, [value for key in batch for value in (key, pools[key])])

    def change_pools(self, pools: Mapping[str, str]) -> None:
        if pools:
            rows = [(pool, self._next_revision, identifier) for identifier, pool in pools.items()]
            self._execute_many("UPDATE assignments SET pool = ?, moved = ? WHERE identifier = ?", rows)

    def records_of(self, subjects: Iterable[str], now: float) -> dict[tuple[str, str], AnyRecord]:
        """The unexpired records of these subjects, by subject and key."""
        rows = self._select_in("SELECT content FROM records WHERE subject", list(set(subjects)))
        records = (_decode_record(content) for (content,) in rows)
        return {(record.subject, record.key): record for record in records if record.expires > now}

    def put(self, records: Iterable[AnyRecord]) -> None:
        rows = [
            (each.subject, each.key, msgspec.json.encode(each).decode(), each.expires, self._next_revision)
            for each in records
        ]
        if rows:
            self._execute_many(
                "INSERT INTO records VALUES (?, ?, ?, ?, ?) ON CONFLICT (subject, name) DO UPDATE "
                "SET content = excluded.content, expires = excluded.expires, revision = excluded.revision",
                rows,
            )

    def purge(self, expired_before: float) -> None:
        self._execute("DELETE FROM records WHERE expires < ?", [expired_before])

    def changes_after(self, known: int) -> Changes:
        revision = int(self._setting("revision") or 0)
        # A database that is behind us has been restored from a backup.
        afresh = not 0 <= known <= revision
        after = 0 if afresh else known
        if after == revision:
            return Changes(after, revision, (), {}, afresh)
        rows = self._execute("SELECT content FROM records WHERE revision > ?", [after])
        records = [_decode_record(content) for (content,) in rows]
        moves = self._execute(
            "SELECT identifier, pool FROM assignments WHERE moved > 0 AND moved > ?", [after]
        )
        return Changes(after, revision, records, dict(moves.fetchall()), afresh)


class Store:
    """Each call runs ``work`` in one transaction, and also returns the changes after revision ``known``."""

    def __init__(self, database: IDatabase) -> None:
        self.database = database

    def write(self, known: int, work: Callable[[Tables], _Result]) -> Deferred[tuple[_Result, Changes]]:
        return self.database.write(lambda transaction: _run(transaction, known, work), "changed")

    def read(self, known: int, work: Callable[[Tables], _Result]) -> Deferred[tuple[_Result, Changes]]:
        return self.database.read(lambda transaction: _run(transaction, known, work))


def _run(transaction: Transaction, known: int, work: Callable[[Tables], _Result]) -> tuple[_Result, Changes]:
    tables = Tables(transaction)
    return work(tables), tables.changes_after(known)
