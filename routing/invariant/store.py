"""The broker's tables."""

import secrets
from collections.abc import Callable
from typing import Any

from twisted.internet.defer import Deferred

from daemonkit.storage import IDatabase, Row, Schema, Transaction
from routing.invariant.records import HORIZON, Record

SCHEMA = Schema(
    "invariant-broker",
    [
        """
        -- One row, written when the first instance starts.
        CREATE TABLE broker (
            seed BLOB PRIMARY KEY,
            next_nonce INTEGER NOT NULL,
            server_count INTEGER NOT NULL
        ) WITHOUT ROWID;
        CREATE TABLE servers (
            id TEXT PRIMARY KEY,
            urls TEXT NOT NULL,
            claimed TEXT NOT NULL,
            kind TEXT,
            ttl INTEGER NOT NULL,
            is_local INTEGER NOT NULL,
            revision INTEGER NOT NULL,
            validated_at INTEGER NOT NULL,
            failing_since INTEGER NOT NULL,
            due_at INTEGER NOT NULL,
            sweep_at INTEGER NOT NULL
        ) WITHOUT ROWID;
        CREATE INDEX servers_by_kind ON servers (kind, id);
        CREATE INDEX servers_by_sweep ON servers (sweep_at);
        """
    ],
)

_COLUMNS = ", ".join(Record._fields)
_SELECT = f"SELECT {_COLUMNS} FROM servers"
_BY_ID = f"{_SELECT} WHERE id = ?"
_INSERT = f"INSERT INTO servers ({_COLUMNS}) VALUES ({', '.join('?' * len(Record._fields))})"


class StoreFull(Exception):
    pass


def _record(row: Row) -> Record:
    server_id, urls, claimed, kind, ttl, is_local, *rest = row
    return Record(server_id, tuple(urls.split()), tuple(claimed.split()), kind, ttl, bool(is_local), *rest)


def _row(record: Record) -> list[Any]:
    return [record.id, " ".join(record.urls), " ".join(record.claimed), *record[3:]]


def _first(rows: list[Row]) -> Record | None:
    return _record(rows[0]) if rows else None


class Store:
    def __init__(self, database: IDatabase, max_servers: int) -> None:
        self._database, self._max_servers = database, max_servers

    async def seed(self) -> bytes:
        """The secret from which the broker's key pair is made. Instances that race get the same one."""

        def create(transaction: Transaction) -> list[Row]:
            transaction.execute(
                "INSERT INTO broker SELECT ?, 1, 0 WHERE NOT EXISTS (SELECT 1 FROM broker)",
                [secrets.token_bytes(32)],
            )
            return transaction.execute("SELECT seed FROM broker").fetchall()

        rows = await self._database.lookup("SELECT seed FROM broker") or await self._database.write(create)
        return bytes(rows[0][0])

    def reserve_nonces(self, count: int, least: int) -> Deferred[range]:
        """Nonces above all that were ever reserved, and none below ``least``."""

        def reserve(transaction: Transaction) -> range:
            first = max(least, transaction.execute("SELECT next_nonce FROM broker").fetchone()[0])
            transaction.execute("UPDATE broker SET next_nonce = ?", [first + count])
            return range(first, first + count)

        return self._database.write(reserve)

    def find(self, server_id: str) -> Deferred[Record | None]:
        return self._database.lookup(_BY_ID, [server_id]).addCallback(_first)

    def change(self, server_id: str, decide: Callable[[Record | None], Record | None]) -> Deferred[bool]:
        """Replace a record, or its absence, by what ``decide`` returns. Fires with whether that differs."""

        def apply(transaction: Transaction) -> bool:
            old = _first(transaction.execute(_BY_ID, [server_id]).fetchall())
            new = decide(old)
            if new == old:
                return False
            if old is None or new is None:
                self._count(transaction, 1 if old is None else -1)
            if old is not None:
                transaction.execute("DELETE FROM servers WHERE id = ?", [server_id])
            if new is not None:
                transaction.execute(_INSERT, _row(new))
            return True

        return self._database.write(apply)

    def _count(self, transaction: Transaction, step: int) -> None:
        (count,) = transaction.execute("SELECT server_count FROM broker").fetchone()
        if step > 0 and count >= self._max_servers:
            raise StoreFull(f"the broker holds its limit of {self._max_servers:,} servers")
        transaction.execute("UPDATE broker SET server_count = ?", [count + step])

    async def count(self) -> int:
        return sum(count for (count,) in await self._database.lookup("SELECT server_count FROM broker"))

    async def ids(self, kind: str, after: str, limit: int) -> list[str]:
        sql = "SELECT id FROM servers WHERE kind = ? AND id > ? ORDER BY id LIMIT ?"
        return [server_id for (server_id,) in await self._database.lookup(sql, [kind, after, limit])]

    async def to_sweep(self, now: int, limit: int) -> list[Record]:
        sql = f"{_SELECT} WHERE sweep_at <= ? ORDER BY sweep_at LIMIT ?"
        rows = await self._database.lookup(sql, [now, limit]) or await self._database.lookup(
            f"{_SELECT} WHERE sweep_at > ? ORDER BY sweep_at LIMIT ?", [now + HORIZON, limit]
        )
        return [_record(row) for row in rows]
