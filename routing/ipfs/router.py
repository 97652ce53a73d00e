"""The router's rules: what it accepts, and where it looks."""

from collections.abc import Sequence
from contextlib import suppress

from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater

from daemonkit.storage import StorageUnavailable
from routing.ipfs import announcements
from routing.ipfs.announcements import Announcement, WriteContext, distinct_keys
from routing.ipfs.errors import Malformed
from routing.ipfs.filters import Filters, passing
from routing.ipfs.identifiers import parse_peer_id
from routing.ipfs.ipns import IpnsRecord, verify_record
from routing.ipfs.messages import MAX_KEYS, WriteRequest, WriteResult
from routing.ipfs.metrics import Metrics
from routing.ipfs.multiaddr import Reach
from routing.ipfs.records import Record, digest, merge
from routing.ipfs.search import Page, ProviderSearch
from routing.ipfs.store import Store
from routing.ipfs.upstreams import Upstreams

# Keys times providers, which is how many rows a request writes.
MAX_RECORDS_PER_WRITE = 10_000
_SIGNATURES_PER_TURN = 8


class Router:
    """``least_reach`` is the least that an address needs, to be kept."""

    def __init__(
        self,
        clock: IReactorTime,
        store: Store,
        metrics: Metrics,
        *,
        least_reach: Reach = Reach.PRIVATE,
        upstreams: Upstreams | None = None,
    ) -> None:
        self.clock, self.store, self.metrics, self.upstreams = clock, store, metrics, upstreams
        self._least_reach = least_reach

    def now(self) -> int:
        return int(self.clock.seconds() * 1000)

    async def provide(self, request: WriteRequest, *, has_token: bool) -> list[WriteResult]:
        """Stores nothing unless every record has been checked."""
        context = WriteContext(self.now(), distinct_keys(request.Keys), has_token, self._least_reach)
        accepted: list[Announcement] = []
        results = []
        for count, raw in enumerate(request.Providers, 1):
            announcement, result = announcements.check(raw, context)
            results.append(result)
            if announcement is not None and announcement.keys:
                accepted.append(announcement)
            if count % _SIGNATURES_PER_TURN == 0:
                await deferLater(self.clock, 0)
        records = sum(len(each.keys) for each in accepted)
        if records > MAX_KEYS and len({key for each in accepted for key in each.keys}) > MAX_KEYS:
            raise Malformed(f"a request may announce at most {MAX_KEYS} keys")
        if records > MAX_RECORDS_PER_WRITE:
            raise Malformed(f"a request's keys times its providers may be at most {MAX_RECORDS_PER_WRITE:,}")
        if accepted:
            await self.store.announce(accepted, context.now)
            self.metrics.announced.inc(records)
        return results

    def search(self, key: bytes, cid: str, filters: Filters | None) -> ProviderSearch:
        lookup = self.upstreams.records("providers", key, cid) if self.upstreams else None
        return ProviderSearch(self.store, self.now, key, filters, lookup)

    async def find_peer(self, peer_id: str, filters: Filters | None) -> Page:
        """At most one record, into which all that is known of the peer is merged."""
        key = parse_peer_id(peer_id)
        peer = digest(key)
        lookup = self.upstreams.records("peers", key, peer_id) if self.upstreams else None
        found = list(passing(await self.store.peer_records(peer, self.now()), filters))
        if lookup is not None:

            def remote() -> Sequence[Record]:
                return passing([record for record in lookup.found if record.peer == peer], filters)

            await lookup.settled(enough=lambda: found or remote())
            found += remote()
        bodies = [merge([record.body for record in found])] if found else []
        return Page(bodies, complete=lookup is None or lookup.complete)

    async def publish(self, name: str, encoded: bytes) -> None:
        record = verify_record(name, encoded, self.clock.seconds())
        await self.store.publish(parse_peer_id(name), record, self.now())
        self.metrics.published.inc()

    async def resolve(self, name: str) -> IpnsRecord | None:
        key = parse_peer_id(name)
        lookup = self.upstreams.ipns(key, name) if self.upstreams else None
        local = await self.store.resolve(key, self.now())
        found = [local] if local else []
        if lookup is not None:
            await lookup.settled(enough=lambda: found or lookup.found)
            found += lookup.found
        live = (record for record in found if record.validity_ns > self.now() * 10**6)
        return max(live, key=lambda record: record.precedence, default=None)

    async def tidy(self) -> None:
        # An outage shows in /healthz, and the next run catches up.
        with suppress(StorageUnavailable):
            await self.store.forget_expired(self.now())
            for what, amount in (await self.store.amounts()).items():
                self.metrics.stored.labels(what).set(amount)
