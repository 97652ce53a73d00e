"""What the connections to one API share: limits, timeouts and shutdown."""

from functools import lru_cache
from typing import Any, Protocol

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IAddress, IProtocolFactory, IReactorTime, ISSLTransport
from twisted.internet.protocol import ServerFactory
from twisted.web.http import datetimeToString

from daemonkit.errors import HttpError
from daemonkit.periodic import Periodic
from daemonkit.web.api import Api
from daemonkit.web.limits import Limits
from daemonkit.web.peers import OnionVisitor
from daemonkit.web.router import Router

NEVER = 2**62


class Connection(Protocol):
    # The value of HttpServer.tick at which `expire` is due.
    deadline: int

    def expire(self) -> None: ...

    def close_when_idle(self) -> None: ...

    def abort(self) -> None: ...


class HttpServer(Service):
    """One sweep a second stands in for a timer on each connection, and is blind to clock changes."""

    def __init__(
        self, clock: IReactorTime, api: Api, limits: Limits | None = None, *, stock: bool = False
    ) -> None:
        self.clock = clock
        self.api = api
        self.limits = limits or Limits()
        self.router = Router(api)
        self.resource = api.resource()
        self.connections: set[Connection] = set()
        self.buffered_body_bytes = 0
        self.tick = 0
        self.draining = False
        self._stock = stock
        self._drained: Deferred[None] | None = None
        self._sweeper = Periodic(clock, 1, self._sweep)
        self._stamp()

    def factory(self, *, onion: bool = False) -> IProtocolFactory:
        """With ``onion``, for a listener to which only tor connects, and whose peers are never local."""
        return _Factory(self, stock=self._stock, onion=onion)

    def startService(self) -> None:
        super().startService()
        self._sweeper.startService()

    def stopService(self) -> None:
        super().stopService()
        self._sweeper.stopService()
        self._abort_all()

    def after(self, seconds: int) -> int:
        """A deadline. The current tick is partly spent, so it does not count."""
        return self.tick + seconds + 1

    def admit(self, connection: Connection, transport: Any) -> bool:
        """Take the connection on, or turn it away."""
        if len(self.connections) < self.limits.connections:
            self.connections.add(connection)
            return True
        if ISSLTransport.providedBy(transport):
            # A reply would wait for a handshake that may never come.
            transport.abortConnection()
        else:
            transport.write(_TOO_MANY_CONNECTIONS)
            transport.loseConnection()
        return False

    def forget(self, connection: Connection) -> None:
        self.connections.discard(connection)
        if self._drained is not None and not self.connections:
            drained, self._drained = self._drained, None
            drained.callback(None)

    def drain(self, seconds: float) -> Deferred[None]:
        """Close each connection after its current request, and all of them after ``seconds``."""
        self.draining = True
        drained: Deferred[None] = Deferred()
        if not self.connections:
            drained.callback(None)
            return drained
        self._drained = drained
        for connection in list(self.connections):
            connection.close_when_idle()
        return drained.addTimeout(seconds, self.clock, lambda *_: self._abort_all())

    def _abort_all(self) -> None:
        self._drained = None
        for connection in list(self.connections):
            connection.abort()

    def _sweep(self) -> None:
        self.tick = tick = self.tick + 1
        self._stamp()
        for connection in [each for each in self.connections if each.deadline <= tick]:
            connection.expire()

    def _stamp(self) -> None:
        date = datetimeToString(self.clock.seconds())
        self.reply_headers = {b"date": date, **self.api.reply_headers}
        self.ok_head = b"HTTP/1.1 200 OK\r\n" + header_lines(self.reply_headers)


def header_lines(headers: dict[bytes, bytes]) -> bytes:
    return b"".join(map(_header_line, headers.items()))


@lru_cache(256)
def _header_line(header: tuple[bytes, bytes]) -> bytes:
    return b"%b: %b\r\n" % (header[0].title(), header[1])


_TOO_MANY_CONNECTIONS = (
    b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 5\r\n"
    b"Content-Type: text/plain\r\nContent-Length: 26\r\n\r\ntoo many open connections\n"
)


def body_too_large(limit: int) -> HttpError:
    return HttpError(413, f"the body is larger than this route's limit of {limit:,} bytes")


def headers_too_large(limits: Limits) -> HttpError:
    return HttpError(431, f"the headers exceed {limits.header_bytes:,} bytes or {limits.header_count} lines")


def too_slow(part: str, seconds: int) -> HttpError:
    return HttpError(408, f"the request's {part} did not arrive within {seconds} s")


def too_many_uploads() -> HttpError:
    return HttpError(503, "too many bodies are arriving at once", {b"retry-after": b"5"})


class _Factory(ServerFactory):
    noisy = False

    def __init__(self, server: HttpServer, *, stock: bool, onion: bool) -> None:
        from daemonkit.web.lean import LeanChannel
        from daemonkit.web.stock import StockChannel

        self._server = server
        self._channel = StockChannel if stock else LeanChannel
        self._onion = onion

    def logPrefix(self) -> str:
        return "HTTP"

    def buildProtocol(self, addr: IAddress | None) -> Any:
        return self._channel(self._server, OnionVisitor(None) if self._onion else addr)
