"""One pipelined connection to Redis, on hiredis's parser. In RESP3, it can also hear a channel."""

from collections import deque
from collections.abc import Callable
from typing import Any

import hiredis
from twisted.internet.defer import Deferred, fail
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from snowflake_broker.metrics.intervals import GroupAway

# Redis's own messages can quote a command's arguments, so only their first word is used.
_REFUSALS = {
    "WRONGPASS": "it refused the password",
    "NOAUTH": "it wants a password",
    "NOPERM": "our user lacks a permission",
    "DENIED": "it is in protected mode",
    "READONLY": "it is a read-only replica",
    "LOADING": "it is loading its data",
    "OOM": "it is out of memory",
    "MISCONF": "it cannot save to its disk",
    "NOSCRIPT": "its scripts were flushed",
}


class RedisConnection(Protocol):
    """Every failure is a GroupAway. Any error from Redis ends the connection."""

    transport: Any

    def __init__(self, tls: Any, hear: Callable[[bytes], None], lost: Callable[[str], None]) -> None:
        # Set by everything that arrives, for the owner to clear.
        self.has_spoken = False
        self._tls, self._hear, self._lost = tls, hear, lost
        self._reader = hiredis.Reader()
        self._calls: deque[tuple[str, Deferred[Any]]] = deque()
        self._cause: str | None = None

    def connectionMade(self) -> None:
        if hasattr(self.transport.getPeer(), "port"):
            self.transport.setTcpNoDelay(True)
        if self._tls is not None:
            self.transport.startTLS(self._tls)

    def call(self, command: str, *arguments: str | bytes | int) -> Deferred[Any]:
        if self._cause is not None:
            return fail(GroupAway(self._cause))
        reply: Deferred[Any] = Deferred()
        self._calls.append((command, reply))
        words: Any = (command, *arguments)
        self.transport.write(hiredis.pack_command(words))
        return reply

    def dataReceived(self, data: bytes) -> None:
        self.has_spoken = True
        self._reader.feed(data)
        try:
            while self._cause is None and (reply := self._reader.gets()) is not False:
                self._receive(reply)
        except hiredis.ProtocolError:
            self.end("what answers there does not speak Redis's protocol")

    def _receive(self, reply: Any) -> None:
        if isinstance(reply, hiredis.PushNotification) and reply[0] == b"message":
            self._hear(reply[2])
        elif isinstance(reply, hiredis.ReplyError) or not self._calls:
            command = self._calls[0][0] if self._calls else "us"
            unexplained = f"it refused {command} (check the URL, and that it is version 6.2 or newer)"
            self.end(_REFUSALS.get(str(reply).partition(" ")[0], unexplained))
        else:
            self._calls.popleft()[1].callback(reply)

    def end(self, cause: str) -> None:
        if self._cause is not None:
            return
        self._cause = cause
        self.transport.abortConnection()
        self._lost(cause)
        while self._calls:
            self._calls.popleft()[1].errback(GroupAway(cause))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if type(reason.value).__module__.startswith(("OpenSSL", "service_identity")):
            self.end(f"TLS failed: {str(reason.value)[:200]}")
        else:
            self.end("the connection closed")
