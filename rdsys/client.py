"""A distributor's side of the backend API. It works against the Go backend too."""

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.interfaces import IDelayedCall
from twisted.logger import Logger
from twisted.python.failure import Failure

from daemonkit.dialing import make_http
from daemonkit.errors import quoted
from daemonkit.fetch import FetchError, Http, fetch, open_response, read_body, stream_body
from rdsys import messages
from rdsys.messages import Dialect
from rdsys.resources import Bridge, Link, Resource

__all__ = ["BackendClient", "BackendError", "Bridge", "Diff", "Link", "LiveResources", "Resource"]

MAX_REPLY_BYTES = 256 * 2**20
# The backend holds requests while it reads its files for the first time.
REPLY_SECONDS = 120
# The Go backend sends no heartbeat, and may have no news for half an hour.
QUIET_SECONDS = 3600
FIRST_RETRY_SECONDS = 0.5
LONGEST_RETRY_SECONDS = 30

_log = Logger()


class BackendError(FetchError):
    """The backend refused a request."""

    def __init__(self, status: int, body: bytes) -> None:
        super().__init__(f"the backend answered {status}: {quoted(body.strip(), 200)}")
        self.status = status


@dataclass(frozen=True)
class Diff:
    """How a live set changed. After a reconnection it holds only what really differs."""

    new: Sequence[Resource] = ()
    changed: Sequence[Resource] = ()
    gone: Sequence[Resource] = ()


class BackendClient:
    """Each Deferred fails with FetchError, which is a `BackendError` if the backend said no.

    ``dialect="deployed"`` asks for that dialect as Tor's Go client does. Either is understood.
    """

    def __init__(
        self,
        reactor: Any,
        url: str,
        token: str,
        *,
        http: Http | None = None,
        dialect: Dialect = "documented",
        resources_path: str = "/resources",
        stream_path: str = "/resource-stream",
    ) -> None:
        self._clock = reactor
        self._http = make_http(reactor) if http is None else http
        self._resources_url = url.rstrip("/") + resources_path
        self._stream_url = url.rstrip("/") + stream_path
        self._dialect = dialect
        self._headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
        if dialect == "deployed":
            self._headers["token"] = token

    def get(self, origin: str, types: Iterable[str]) -> Deferred[list[Resource]]:
        """The working resources of these types in the pool ``origin``."""
        return self._exchange("GET", _request_body(origin, types)).addCallback(_decode_pool)

    def post(self, resources: Iterable[Resource]) -> Deferred[None]:
        """Add or renew resources. When this fires, all of them are on the backend's disk."""
        body = messages.encode_resources(resources, self._dialect)
        return self._exchange("POST", body).addCallback(lambda _: None)

    def follow(
        self, origin: str, types: Iterable[str], on_change: Callable[[Diff], object] | None = None
    ) -> "LiveResources":
        """A set that follows the pool ``origin`` once it is started as a service."""
        return LiveResources(self, _request_body(origin, types), on_change)

    def _exchange(self, method: str, body: bytes) -> Deferred[bytes]:
        async def exchange() -> bytes:
            reply = await fetch(
                self._http,
                self._clock,
                method,
                self._resources_url,
                headers=self._headers,
                body=body,
                timeout=REPLY_SECONDS,
                max_bytes=MAX_REPLY_BYTES,
            )
            if reply.status != 200:
                raise BackendError(reply.status, reply.body)
            return reply.body

        return Deferred.fromCoroutine(exchange())

    async def _stream(self, body: bytes, reader: "_StreamReader") -> None:
        headers = self._headers | {messages.HEARTBEAT_HEADER: "yes"}
        response = await open_response(self._http, "GET", self._stream_url, headers=headers, body=body)
        if response.code != 200:
            raise BackendError(response.code, await read_body(response, 2**16))
        named = response.headers.getRawHeaders(messages.DIALECT_HEADER, [self._dialect])
        reader.deployed = named[-1] == "deployed"
        reader.has_heartbeat = response.headers.hasHeader(messages.HEARTBEAT_HEADER)
        await stream_body(response, reader.receive)


class LiveResources(Service):
    """A pool's resources, to iterate over. It keeps them while the backend is away, and reconnects.

    ``on_change`` is called after each change, and after the first synchronization even if the pool
    is empty. ``connected`` says whether the set is in step with the backend now.
    """

    def __init__(
        self, client: BackendClient, body: bytes, on_change: Callable[[Diff], object] | None
    ) -> None:
        self.connected = False
        self._client, self._clock, self._body, self._on_change = client, client._clock, body, on_change
        self._resources: dict[str, Resource] = {}
        self._waiters: list[Deferred[None]] = []
        self._synchronized_at: float | None = None
        self._retry_seconds = FIRST_RETRY_SECONDS
        self._connection: Deferred[None] | None = None
        self._timer: IDelayedCall | None = None

    def __iter__(self) -> Iterator[Resource]:
        return iter(self._resources.values())

    def __len__(self) -> int:
        return len(self._resources)

    def when_connected(self) -> Deferred[None]:
        if self.connected:
            return succeed(None)
        self._waiters.append(Deferred(self._waiters.remove))
        return self._waiters[-1]

    def startService(self) -> None:
        super().startService()
        # Not at once: under twistd, the reactor is not running yet.
        self._set_timer(0, self._connect)

    def stopService(self) -> None:
        super().stopService()
        self._cancel_timer()
        self._hang_up()

    def _cancel_timer(self) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()

    def _set_timer(self, seconds: float, action: Callable[[], object]) -> None:
        self._cancel_timer()
        if self.running:
            self._timer = self._clock.callLater(seconds, action)

    def _hang_up(self) -> None:
        if self._connection is not None:
            self._connection.cancel()

    def _connect(self) -> None:
        self._set_timer(REPLY_SECONDS, self._hang_up)
        self._connection = Deferred.fromCoroutine(self._client._stream(self._body, _StreamReader(self)))
        self._connection.addBoth(self._disconnected)

    def _disconnected(self, outcome: Failure | None) -> None:
        # A backend that accepts and then drops us at once must not be asked in a tight loop.
        if self.connected and self._clock.seconds() - (self._synchronized_at or 0) >= self._retry_seconds:
            self._retry_seconds = FIRST_RETRY_SECONDS
        self.connected, self._connection = False, None
        if not self.running:
            return
        delay = random.uniform(self._retry_seconds / 2, self._retry_seconds)
        self._retry_seconds = min(2 * self._retry_seconds, LONGEST_RETRY_SECONDS)
        self._set_timer(delay, self._connect)
        if outcome is None or isinstance(outcome.value, FetchError | CancelledError):
            cause = "it ended" if outcome is None else str(outcome.value) or "the backend fell silent"
            _log.warn("No resource stream ({cause}). Trying again in {delay:.1f} s", cause=cause, delay=delay)
        else:
            _log.failure("The resource stream failed", outcome)

    def _replace(self, resources: dict[str, Resource]) -> None:
        first = self._synchronized_at is None
        self.connected, self._synchronized_at = True, self._clock.seconds()
        self._apply(resources, self._resources.keys() - resources.keys(), always_tell=first)
        while self._waiters:
            self._waiters.pop(0).callback(None)

    def _apply(
        self, present: dict[str, Resource], absent: Iterable[str], *, always_tell: bool = False
    ) -> None:
        held = self._resources
        gone = [held.pop(key) for key in absent if key in held and key not in present]
        new = [resource for key, resource in present.items() if key not in held]
        changed = [resource for key, resource in present.items() if held.get(key, resource) != resource]
        held.update(present)
        if self._on_change is not None and (new or changed or gone or always_tell):
            try:
                self._on_change(Diff(new, changed, gone))
            except Exception:
                _log.failure("A distributor's on_change failed")


class _StreamReader:
    """One connection's diffs. Its first burst replaces the set, but only once all of it has come."""

    def __init__(self, live: LiveResources) -> None:
        self.deployed = self.has_heartbeat = False
        self._live = live
        self._unfinished = bytearray()
        self._first_burst: dict[str, Resource] | None = {}
        self._burst_bytes = 0

    def receive(self, data: bytes) -> None:
        *ends, rest = data.split(b"\r")
        for end in ends:
            document, self._unfinished = bytes(self._unfinished + end), bytearray()
            if document.strip():
                self._take(document)
        self._unfinished += rest if self._unfinished else rest.lstrip()
        if self._burst_bytes + len(self._unfinished) > MAX_REPLY_BYTES:
            raise FetchError(f"a diff is larger than the limit of {MAX_REPLY_BYTES:,} bytes")
        if self._first_burst is None:
            patience = 3 * messages.HEARTBEAT_SECONDS if self.has_heartbeat else QUIET_SECONDS
            self._live._set_timer(patience, self._live._hang_up)

    def _take(self, document: bytes) -> None:
        try:
            diff = messages.decode_json(document, messages.RawDiff)
        except ValueError as error:
            raise FetchError(f"a diff is malformed: {error}") from None
        present, absent = _by_identity(diff.new) | _by_identity(diff.changed), _by_identity(diff.gone)
        if self._first_burst is None and not (self.deployed and diff.full_update):
            self._live._apply(present, absent)
            return
        burst = {key: held for key, held in (self._first_burst or {}).items() if key not in absent} | present
        if diff.full_update is False and not self.deployed:
            self._first_burst, self._burst_bytes = burst, self._burst_bytes + len(document)
        else:
            self._first_burst, self._burst_bytes = None, 0
            self._live._replace(burst)


def _request_body(origin: str, types: Iterable[str]) -> bytes:
    return msgspec.json.encode(messages.ResourceRequest(origin, list(types)))


def _by_identity(section: dict[str, list[msgspec.Raw] | None] | None) -> dict[str, Resource]:
    items = (item for listed in (section or {}).values() for item in listed or ())
    return {resource.identity: resource for resource in _readable(items)}


def _readable(items: Iterable[msgspec.Raw]) -> list[Resource]:
    resources, faults = [], []
    for item in items:
        try:
            resources.append(messages.decode_resource(item))
        except ValueError as error:
            faults.append(str(error))
    if faults:
        _log.warn("Skipped {count} unreadable resources: {cause}", count=len(faults), cause=faults[0])
    return resources


def _decode_pool(body: bytes) -> list[Resource]:
    shape: Any = list[msgspec.Raw] | messages.Pool | None
    try:
        pool = messages.decode_json(body, shape)
    except ValueError as error:
        raise FetchError(f"the reply is malformed: {error}") from None
    return _readable((pool.working if isinstance(pool, messages.Pool) else pool) or ())
