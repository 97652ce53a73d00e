"""One lookup of providers: local records in order, then those of the upstreams' other peers."""

from collections.abc import AsyncGenerator, Callable, Sequence
from typing import NamedTuple

from twisted.internet.defer import Deferred

from routing.ipfs.filters import Filters, passing
from routing.ipfs.query import START, Cursor
from routing.ipfs.records import Record, merge
from routing.ipfs.store import BATCH, Rows, Store
from routing.ipfs.upstreams import Lookup

# A filter that few records pass gets a short page and a token, not a scan without end.
MAX_SCANNED = 10_000
# boxo reads no reply past 1 MiB. This leaves room for the record that crosses the line.
MAX_PAGE_BYTES = 900_000


class Page(NamedTuple):
    bodies: Sequence[bytes]
    next: Cursor | None = None
    # False if an upstream failed, or had yet to answer.
    complete: bool = True


def whole_answer(rows: Rows, filters: Filters | None, limit: int) -> list[bytes] | None:
    """The bodies in a key's first batch, if that is all it has and they fit on one page."""
    bodies = [row[2] for row in passing(rows, filters)]
    if len(rows) < BATCH and len(bodies) <= limit and sum(map(len, bodies)) <= MAX_PAGE_BYTES:
        return bodies
    return None


class ProviderSearch:
    """Filters apply to each source's record before those of one peer are merged."""

    def __init__(
        self,
        store: Store,
        now: Callable[[], int],
        key: bytes,
        filters: Filters | None,
        lookup: Lookup[Record] | None,
    ) -> None:
        self._store, self._now, self._key, self._filters, self._lookup = store, now, key, filters, lookup
        self._remote: dict[bytes, list[bytes]] = {}
        self._remote_seen = 0

    @property
    def complete(self) -> bool:
        return self._lookup is None or self._lookup.complete

    async def page(self, after: Cursor, limit: int) -> Page:
        local, last = ([], None) if after.upstream else await self._scan(after, limit)
        if self._lookup is not None:
            await self._lookup.settled(enough=lambda: local or last)
            self._catch_up()
        entries = [(Cursor(False, peer, kind), self._merged(peer, body)) for peer, kind, body in local]
        if last is None and len(entries) <= limit:
            entries += await self._remote_entries(after, limit + 1 - len(entries))
        bodies: list[bytes] = []
        size = 0
        for _, body in entries:
            if len(bodies) == limit or size > MAX_PAGE_BYTES:
                return Page(bodies, entries[len(bodies) - 1][0], self.complete)
            bodies.append(body)
            size += len(body)
        return Page(bodies, last, self.complete)

    async def stream(self) -> AsyncGenerator[list[bytes], None]:
        """Every record, in batches, as soon as it is known. A peer that was sent is not sent again."""
        after: Cursor | None = START
        # The upstreams' peers that have been dealt with.
        sent: set[bytes] = set()
        while after is not None:
            rows = await self._batch(after)
            self._catch_up()
            if local := passing(rows, self._filters):
                yield [self._merged(peer, body) for peer, _, body in local]
            after = _end_of(rows)
        while self._lookup is not None:
            self._catch_up()
            if fresh := [peer for peer in self._remote if peer not in sent]:
                sent.update(fresh)
                if others := await self._not_local(fresh):
                    yield [merge(self._remote[peer]) for peer in others]
            elif self._lookup.unanswered:
                await self._lookup.changed()
            else:
                return

    def _batch(self, after: Cursor) -> Deferred[Rows]:
        if after == START:
            return self._store.first_providers(self._key, self._now())
        return self._store.next_providers(self._key, after, self._now())

    async def _scan(self, after: Cursor, limit: int) -> tuple[list[Record], Cursor | None]:
        """More than ``limit`` local records if there are, and where the scan stopped unless at the end."""
        local: list[Record] = []
        for _ in range(MAX_SCANNED // BATCH + 1):
            rows = await self._batch(after)
            local += passing(rows, self._filters)
            if (end := _end_of(rows)) is None:
                return local, None
            after = end
            if len(local) > limit or sum(len(body) for _, _, body in local) > MAX_PAGE_BYTES:
                break
        return local, after

    def _catch_up(self) -> None:
        if self._lookup is not None:
            for peer, _, body in passing(self._lookup.found[self._remote_seen :], self._filters):
                self._remote.setdefault(peer, []).append(body)
            self._remote_seen = len(self._lookup.found)

    def _merged(self, peer: bytes, body: bytes) -> bytes:
        return merge([body, *self._remote.get(peer, ())])

    async def _remote_entries(self, after: Cursor, limit: int) -> list[tuple[Cursor, bytes]]:
        peers = sorted(peer for peer in self._remote if not after.upstream or peer > after.peer)
        others = await self._not_local(peers)
        return [(Cursor(True, peer, 0), merge(self._remote[peer])) for peer in others[:limit]]

    async def _not_local(self, peers: Sequence[bytes]) -> list[bytes]:
        local: set[bytes] = set()
        for start in range(0, len(peers), BATCH):
            rows = await self._store.providers_among(self._key, peers[start : start + BATCH], self._now())
            local.update(row[0] for row in passing(rows, self._filters))
        return [peer for peer in peers if peer not in local]


def _end_of(rows: Rows) -> Cursor | None:
    """Where the next batch starts, if there may be one."""
    return Cursor(False, *rows[-1][:2]) if len(rows) == BATCH else None
