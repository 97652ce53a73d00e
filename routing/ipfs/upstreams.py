"""Other routers, asked beside the local store. Equal lookups share one request, and then its answer."""

from collections import OrderedDict
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

from prometheus_client import Counter
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

from daemonkit.fetch import FetchError, FetchTimeout, Http, within
from routing.ipfs.client import RoutingClient
from routing.ipfs.errors import InvalidRecord, Malformed
from routing.ipfs.identifiers import commonly_spelled
from routing.ipfs.ipns import IpnsRecord
from routing.ipfs.messages import Fields, decode_document
from routing.ipfs.multiaddr import Reach
from routing.ipfs.reading import RecordReader
from routing.ipfs.records import Record, foreign_record

DEADLINE_SECONDS = 25
# How long into a lookup an answer that has local records waits for the upstreams' too.
GRACE_SECONDS = 0.5
CACHE_SECONDS, BRIEF_CACHE_SECONDS = 300, 15
MAX_ANSWER_BYTES = 512 * 1024
MAX_ANSWER_RECORDS = 1000
MAX_RUNNING = 256
MAX_CACHE_BYTES = 32 * 2**20
# Roughly what Python needs for a lookup, and for a record beyond its JSON.
_LOOKUP_BYTES, _RECORD_BYTES = 2048, 200

_log = Logger()
_Found = TypeVar("_Found")
_Key = tuple[str, bytes]


class Lookup(Generic[_Found]):
    """What the upstreams have said so far. It goes on even if everyone who asked hangs up."""

    def __init__(self, clock: IReactorTime, upstream_count: int) -> None:
        self.found: list[_Found] = []
        self.size = _LOOKUP_BYTES
        self.unanswered = upstream_count
        self.failed = False
        self.started = self.ended = clock.seconds()
        self._clock = clock
        self._waiters: set[Deferred[None]] = set()

    @property
    def complete(self) -> bool:
        return not (self.unanswered or self.failed)

    def is_fresh(self, now: float) -> bool:
        return (
            0 <= now - self.ended < (CACHE_SECONDS if self.found and self.complete else BRIEF_CACHE_SECONDS)
        )

    def add(self, found: _Found, size: int) -> None:
        self.found.append(found)
        self.size += size + _RECORD_BYTES
        self.wake()

    def wake(self) -> None:
        for waiter in list(self._waiters):
            if waiter in self._waiters:
                self._waiters.remove(waiter)
                waiter.callback(None)

    def changed(self) -> Deferred[None]:
        """Fires at the next record, or when an upstream has finished."""
        waiter: Deferred[None] = Deferred(self._waiters.discard)
        self._waiters.add(waiter)
        return waiter

    async def settled(self, *, enough: Callable[[], object]) -> None:
        """Wait for every upstream, but once there is ``enough`` to answer with, only for the grace period."""
        while self.unanswered:
            if not enough():
                await self.changed()
                continue
            left = min(GRACE_SECONDS, self.started + GRACE_SECONDS - self._clock.seconds())
            if left <= 0:
                return
            try:
                await within(self._clock, left, self.changed())
            except FetchTimeout:
                return


class Upstreams:
    """``roots`` are the routers' ``/routing/v1`` URLs."""

    def __init__(
        self, clock: IReactorTime, http: Http, roots: Sequence[str], least_reach: Reach, outcomes: Counter
    ) -> None:
        self._clock, self._http, self._roots = clock, http, roots
        self._least_reach, self._outcomes = least_reach, outcomes
        self._running: dict[_Key, Lookup[Any]] = {}
        self._requests: set[Deferred[None]] = set()
        self._cache: OrderedDict[_Key, Lookup[Any]] = OrderedDict()
        self._cache_bytes = 0
        self._draining = False

    def records(self, route: str, key: bytes, name: str) -> Lookup[Record]:
        """Unfiltered, so that one answer serves every client. ``name`` is ``key`` as the client wrote it."""

        async def ask(root: str, lookup: Lookup[Record]) -> None:
            room = iter(range(MAX_ANSWER_RECORDS))

            def receive(raw: bytes) -> None:
                if next(room, None) is None:
                    raise FetchError("too many records")
                # A bad record does not spoil the others.
                with suppress(Malformed):
                    if decode_document(raw, Fields, "a record"):
                        record = foreign_record(raw, self._least_reach)
                        lookup.add(record, len(record.body))

            url = f"{root}/{route}/{commonly_spelled(name)}"
            reader = RecordReader(self._http, url, {}, receive, stream=True, max_bytes=MAX_ANSWER_BYTES)
            while await reader.read_page():
                pass

        return self._shared((route, key), ask)

    def ipns(self, key: bytes, name: str) -> Lookup[IpnsRecord]:
        async def ask(root: str, lookup: Lookup[IpnsRecord]) -> None:
            if record := await RoutingClient(self._clock, root, http=self._http).get_ipns(name):
                lookup.add(record, len(record.encoded) + len(record.value))

        return self._shared(("ipns", key), ask)

    def drain(self) -> None:
        """Cut off every request, so that those who wait get what there is."""
        self._draining = True
        for request in list(self._requests):
            request.cancel()

    def _shared(
        self, key: _Key, ask: Callable[[str, Lookup[_Found]], Coroutine[Any, Any, None]]
    ) -> Lookup[_Found]:
        if running := self._running.get(key):
            return running
        cached = self._cache.get(key)
        if cached and cached.is_fresh(self._clock.seconds()):
            self._cache.move_to_end(key)
            return cached
        if self._draining or len(self._running) >= MAX_RUNNING:
            skipped: Lookup[_Found] = Lookup(self._clock, 0)
            skipped.failed = True
            for root in self._roots:
                self._count(root, "skipped")
            return skipped
        self._running[key] = lookup = Lookup[_Found](self._clock, len(self._roots))
        for root in self._roots:
            request = within(self._clock, DEADLINE_SECONDS, Deferred.fromCoroutine(ask(root, lookup)))
            self._requests.add(request)
            request.addBoth(self._finished, request, root, key)
        return lookup

    def _finished(self, outcome: Failure | None, request: Deferred[None], root: str, key: _Key) -> None:
        self._requests.discard(request)
        lookup = self._running[key]
        lookup.unanswered -= 1
        if outcome is None:
            self._count(root, "answered")
        else:
            lookup.failed = True
            self._count(root, "timeout" if isinstance(outcome.value, FetchTimeout) else "failed")
            if not isinstance(outcome.value, FetchError | InvalidRecord | CancelledError):
                _log.failure("Asking an upstream failed", outcome)
        if not lookup.unanswered:
            lookup.ended = self._clock.seconds()
            self._remember(key, self._running.pop(key))
        lookup.wake()

    def _count(self, root: str, outcome: str) -> None:
        # A URL's path may be a secret.
        self._outcomes.labels(urlsplit(root).netloc, outcome).inc()

    def _remember(self, key: _Key, lookup: Lookup[Any]) -> None:
        if stale := self._cache.pop(key, None):
            self._cache_bytes -= stale.size
        self._cache[key] = lookup
        self._cache_bytes += lookup.size
        while self._cache_bytes > MAX_CACHE_BYTES:
            self._cache_bytes -= self._cache.popitem(last=False)[1].size
