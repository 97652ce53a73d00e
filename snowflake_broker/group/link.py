"""This instance's membership of the group: joining, beating, and trading operations for events.

The operations of one reactor turn go to ``match.lua`` as one batch, so the busier a broker is,
the less each costs.
"""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, fail
from twisted.internet.endpoints import HostnameEndpoint, UNIXClientEndpoint
from twisted.internet.error import ConnectError, ConnectingCancelledError, DNSLookupError
from twisted.internet.protocol import Factory
from twisted.logger import Logger
from twisted.python.failure import Failure

from daemonkit.periodic import Periodic
from snowflake_broker.group.connection import RedisConnection
from snowflake_broker.group.url import RedisAddress
from snowflake_broker.metrics.intervals import GroupAway

# The number is the version of all that we keep in Redis, and of the events.
PREFIX = "waypost:snowflake:1:"
BEAT_SECONDS = 0.3
SILENT_BEATS = 5
CONNECT_SECONDS = 3

Operation = tuple[Any, ...]

_SCRIPT = Path(__file__).with_name("match.lua").read_bytes()
# Redis's slow log keeps the first 128 bytes of each argument, so no SDP may stand there.
_PADDING = "." * 128
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder().decode
_log = Logger()


class Link(Service):
    """``handlers`` takes the script's events by name, and ``away`` with the operations left unconfirmed."""

    def __init__(self, reactor: Any, address: RedisAddress) -> None:
        self.instance = secrets.token_hex(8)
        self.handlers: dict[str, Callable[..., object]] = {}
        # When we joined, while we are a member.
        self.joined_at: float | None = None
        # Why we are not.
        self.trouble: str | None = "not connected yet"
        self._reactor, self._address = reactor, address
        self._beats = Periodic(reactor, BEAT_SECONDS, self._beat, now=True)
        self._silent_beats = 0
        self._joining: Deferred[None] | None = None
        self._connection: RedisConnection | None = None
        self._script = b""
        self._in_flight: list[Operation] = []
        self._batch: list[Operation] = []

    def startService(self) -> None:
        super().startService()
        self._beats.startService()

    def stopService(self) -> None:
        super().stopService()
        self._beats.stopService()
        if self._connection is not None:
            self._connection.end("the broker is stopping")
        elif self._joining is not None:
            self._joining.cancel()

    def send(self, operation: Operation) -> None:
        """Only while we are a member."""
        if not (self._batch or self._in_flight):
            self._reactor.callLater(0, self._flush)
        self._batch.append(operation)

    def call(self, command: str, *arguments: str | bytes | int) -> Deferred[Any]:
        """An ordinary command. Fails with GroupAway."""
        if self._connection is None or self.joined_at is None:
            return fail(GroupAway(self.trouble))
        return self._connection.call(command, *arguments)

    def _flush(self) -> None:
        if self._batch and not self._in_flight:
            self._in_flight, self._batch = self._batch, []
            self._run(self._in_flight).addCallbacks(self._batch_ran, _ignore_absence)

    def _run(self, operations: list[Operation]) -> Deferred[bytes]:
        assert self._connection is not None
        batch = _encode([_PADDING, *operations])
        return self._connection.call("EVALSHA", self._script, 0, PREFIX, self.instance, batch)

    def _batch_ran(self, events: bytes) -> None:
        self._in_flight = []
        if self._batch:
            self._reactor.callLater(0, self._flush)
        if events:
            self._hear(events)

    def _hear(self, events: bytes) -> None:
        handlers = self.handlers
        for event in _decode(events)[1:]:
            handlers[event[0]](*event[1:])

    def _beat(self) -> None:
        if (connection := self._connection) is not None:
            self._silent_beats = 0 if connection.has_spoken else self._silent_beats + 1
            connection.has_spoken = False
            if self._silent_beats >= SILENT_BEATS:
                connection.end("it stopped answering")
            elif self.joined_at is not None:
                self.send(("beat", False))
        elif self._joining is None or self._joining.called:
            self._joining = Deferred.fromCoroutine(self._join()).addErrback(_ignore_absence)

    async def _join(self) -> None:
        address = self._address
        connection = await self._connect()
        self._connection, self._silent_beats = connection, 0
        login = () if address.password is None else ("AUTH", address.user or "default", address.password)
        await connection.call("HELLO", 3, *login)
        if address.database:
            await connection.call("SELECT", address.database)
        self._script = await connection.call("SCRIPT", "LOAD", _SCRIPT)
        await connection.call("SUBSCRIBE", PREFIX + self.instance)
        events = await self._run([("beat", True)])
        self.joined_at, self.trouble = self._reactor.seconds(), None
        _log.info("Joined the group of brokers through Redis")
        self._hear(events)

    async def _connect(self) -> RedisConnection:
        host, port = self._address.host, self._address.port
        endpoint = (
            UNIXClientEndpoint(self._reactor, host, CONNECT_SECONDS)
            if port is None
            else HostnameEndpoint(self._reactor, host, port, CONNECT_SECONDS)
        )
        connection = RedisConnection(self._address.tls, self._hear_if_member, self._lost)
        factory = Factory.forProtocol(lambda: connection)
        # Or each attempt would log two lines for as long as Redis is away.
        factory.noisy = False
        try:
            await endpoint.connect(factory)
        except (ConnectError, ConnectingCancelledError, DNSLookupError, OSError, ValueError) as error:
            self._lost("its name does not resolve" if isinstance(error, DNSLookupError) else "cannot connect")
            raise GroupAway from None
        return connection

    def _hear_if_member(self, events: bytes) -> None:
        # What arrives before the rejoining is complete is about proxies that we are to enrol anew.
        if self.joined_at is not None:
            self._hear(events)

    def _lost(self, cause: str) -> None:
        if cause != self.trouble and self.running:
            _log.warn("Matching without the group, since Redis is away: {cause}", cause=cause)
        was_member, unconfirmed = self.joined_at is not None, self._in_flight + self._batch
        self._connection, self.joined_at, self.trouble = None, None, cause
        self._in_flight, self._batch = [], []
        if was_member:
            self.handlers["away"](unconfirmed)


def _ignore_absence(failure: Failure) -> None:
    failure.trap(GroupAway, CancelledError)
