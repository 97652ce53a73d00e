"""The two helpers that show a probe the very bytes that reached them."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import msgspec
from twisted.internet.interfaces import IHalfCloseableProtocol, IReactorTime
from twisted.internet.protocol import Protocol, ServerFactory
from twisted.python.failure import Failure
from zope.interface import implementer

MAX_CONNECTIONS = 1000
MAX_CONNECTIONS_PER_PEER = 100
CONNECTION_SECONDS = 60
MAX_ECHO_BYTES = 16 * 2**20
MAX_HEAD_BYTES = 64 * 1024

_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")


class BoundedProtocol(Protocol):
    """A connection that is counted, and that lasts at most `CONNECTION_SECONDS`."""

    transport: Any
    factory: "BoundedFactory"

    def connectionMade(self) -> None:
        self.peer: str = self.transport.getPeer().host
        self.factory.open[self.peer] += 1
        self.timer = self.factory.clock.callLater(CONNECTION_SECONDS, self.transport.abortConnection)

    def connectionLost(self, reason: Failure | None = None) -> None:
        self.factory.open -= Counter([self.peer])
        if self.timer.active():
            self.timer.cancel()


class BoundedFactory(ServerFactory):
    noisy = False

    def __init__(
        self,
        clock: IReactorTime,
        protocol: Callable[[], BoundedProtocol],
        on_accept: Callable[[], object] = lambda: None,
    ) -> None:
        self.clock, self._protocol, self._on_accept = clock, protocol, on_accept
        self.open: Counter[str] = Counter()

    def buildProtocol(self, addr: Any) -> Any:
        if self.open.total() >= MAX_CONNECTIONS or self.open[addr.host] >= MAX_CONNECTIONS_PER_PEER:
            return None
        self._on_accept()
        protocol = self._protocol()
        protocol.factory = self
        return protocol


@implementer(IHalfCloseableProtocol)
class Echo(BoundedProtocol):
    def connectionMade(self) -> None:
        super().connectionMade()
        self._echoed = 0
        # Stop reading while the peer leaves our output unread.
        self.transport.registerProducer(self.transport, True)

    def dataReceived(self, data: bytes) -> None:
        self._echoed += len(data)
        if self._echoed > MAX_ECHO_BYTES:
            self.transport.abortConnection()
        else:
            self.transport.write(data)

    def readConnectionLost(self) -> None:
        # A peer that has finished sending still gets the rest of its echo.
        self.transport.unregisterProducer()
        self.transport.loseConnection()

    def writeConnectionLost(self) -> None:
        pass


class JsonHeaders(BoundedProtocol):
    """An HTTP server would reject the request line, or tidy the names that are under test."""

    _head = b""

    def dataReceived(self, data: bytes) -> None:
        searched = max(len(self._head) - 3, 0)
        self._head += data
        if end := _END_OF_HEAD.search(self._head, searched, MAX_HEAD_BYTES):
            self._reply(b"200 OK", describe_head(self._head[: end.start()]))
        elif len(self._head) >= MAX_HEAD_BYTES:
            self._reply(b"431 Request Header Fields Too Large", {"error": "the headers are too large"})

    def _reply(self, status: bytes, document: object) -> None:
        body = msgspec.json.encode(document)
        self.transport.write(
            b"HTTP/1.1 %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n"
            b"X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n%s" % (status, len(body), body)
        )
        self.transport.loseConnection()


def describe_head(head: bytes) -> dict[str, object]:
    request_line, *lines = re.split(r"\r?\n", head.decode("utf-8", "replace"))
    pairs = [(name, value.strip(" \t")) for name, _, value in (line.partition(":") for line in lines)]
    by_name: dict[str, list[str]] = {}
    for name, value in pairs:
        by_name.setdefault(name, []).append(value)
    return {"request_line": request_line, "request_headers": pairs, "headers_dict": by_name}
