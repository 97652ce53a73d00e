"""Provider records and IPNS records, in SQLite or PostgreSQL. Times are Unix milliseconds."""

from collections.abc import Sequence
from typing import Any

from twisted.internet.defer import Deferred

from daemonkit.storage import IDatabase
from routing.ipfs import changes
from routing.ipfs.announcements import Announcement
from routing.ipfs.ipns import IpnsRecord, read_verified
from routing.ipfs.query import DEFAULT_PAGE_LIMIT, Cursor
from routing.ipfs.records import Record
from routing.ipfs.writer import Caps, Writer

# One more than a page, which shows whether there is another.
BATCH = DEFAULT_PAGE_LIMIT + 1

# Each row has the fields of a Record. Making Records of them would slow the commonest lookup.
Rows = list[Any]

_LIVE_PROVIDERS = """
    SELECT providers.peer, providers.kind, records.body
    FROM providers JOIN records ON records.id = providers.record
    WHERE providers.multihash = ? AND providers.expires > ?"""
_IN_ORDER = f"ORDER BY providers.peer, providers.kind LIMIT {BATCH}"
_FIRST_PROVIDERS = f"{_LIVE_PROVIDERS} {_IN_ORDER}"
_NEXT_PROVIDERS = f"{_LIVE_PROVIDERS} AND (providers.peer, providers.kind) > (?, ?) {_IN_ORDER}"
_ANYTHING_TO_FORGET = """
    SELECT 1 WHERE (SELECT min(forget) FROM providers) <= ?
    OR (SELECT min(forget) FROM records) <= ? OR (SELECT min(expires) FROM names) <= ?"""


class Store:
    def __init__(self, database: IDatabase, caps: Caps) -> None:
        self._database = database
        self._writer = Writer(database, caps)

    @property
    def available(self) -> bool:
        return bool(self._database.available)

    def announce(self, announcements: Sequence[Announcement], now: int) -> Deferred[None]:
        """Stores all or none. Each announcement has at least one key."""
        return self._writer.apply(lambda transaction: changes.announce(transaction, announcements, now))

    def first_providers(self, key: bytes, now: int) -> Deferred[Rows]:
        """Up to BATCH live records, in order."""
        return self._database.lookup(_FIRST_PROVIDERS, (key, now))

    def next_providers(self, key: bytes, after: Cursor, now: int) -> Deferred[Rows]:
        """Read in a thread, so that a long scan leaves room for other requests."""
        return self._read(_NEXT_PROVIDERS, (key, now, after.peer, after.kind))

    def providers_among(self, key: bytes, peers: Sequence[bytes], now: int) -> Deferred[Rows]:
        sql = f"{_LIVE_PROVIDERS} AND providers.peer IN ({changes.placeholders(len(peers))})"
        return self._read(sql, (key, now, *peers))

    def _read(self, sql: str, parameters: Sequence[object]) -> Deferred[Rows]:
        return self._database.read(lambda transaction: transaction.execute(sql, parameters).fetchall())

    async def peer_records(self, peer: bytes, now: int) -> list[Record]:
        """The peer's latest live record of each kind, the signed one first."""
        rows = await self._database.lookup(
            "SELECT kind, body FROM records WHERE peer = ? AND expires > ? ORDER BY signed_at DESC LIMIT ?",
            (peer, now, BATCH),
        )
        latest: dict[int, bytes] = dict(reversed(rows))
        return [Record(peer, kind, latest[kind]) for kind in sorted(latest)]

    def publish(self, name: bytes, record: IpnsRecord, now: int) -> Deferred[None]:
        """Keeps the record, unless a live one with as much precedence is there."""
        return self._writer.apply(lambda transaction: changes.publish(transaction, name, record, now))

    async def resolve(self, name: bytes, now: int) -> IpnsRecord | None:
        rows = await self._database.lookup(
            "SELECT body FROM names WHERE name = ? AND expires > ?", (name, now)
        )
        return read_verified(rows[0][0]) if rows else None

    async def forget_expired(self, now: int) -> None:
        """Only frees space: no lookup returns an expired record, whenever this runs."""
        while await self._database.lookup(_ANYTHING_TO_FORGET, (now, now, now)):
            await self._writer.apply(lambda transaction: changes.forget_some(transaction, now))

    async def amounts(self) -> dict[str, int]:
        """What counts against each cap."""
        stored: dict[str, int] = dict(await self._database.lookup("SELECT what, amount FROM amounts"))
        return {what: stored.get(what, 0) for what in (changes.RECORDS, changes.RECORD_BYTES, changes.NAMES)}
