"""The lean channel's request, and the framing of its reply."""

from http import HTTPStatus
from io import BytesIO
from typing import TYPE_CHECKING, Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IAddress, IPushProducer, ISSLTransport
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.http import parse_qs

from daemonkit.web.router import Match
from daemonkit.web.server import header_lines

if TYPE_CHECKING:
    from daemonkit.web.lean import LeanChannel

_log = Logger()
_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode() for status in HTTPStatus
}
_BODILESS = (204, 304)
_LINE_BREAKS_TO_SPACES = bytes.maketrans(b"\r\n\0", b"   ")


class LeanRequest:
    """Provides `daemonkit.web.request.Request`. Whatever few handlers need is computed on demand."""

    __slots__ = (
        "_chunked",
        "_code",
        "_finish_waiters",
        "_reply_headers",
        "body",
        "channel",
        "headers",
        "keep_alive",
        "match",
        "method",
        "path",
        "pending",
        "producer",
        "speaks_1_1",
        "startedWriting",
        "uri",
    )

    match: Match

    def __init__(
        self, channel: "LeanChannel", method: bytes, uri: bytes, headers: dict[bytes, bytes]
    ) -> None:
        # None once the reply has ended or the peer has gone.
        self.channel: LeanChannel | None = channel
        self.method = method
        self.uri = self.path = uri
        self.headers = headers
        self.body: bytes | bytearray = b""
        self.keep_alive = self.speaks_1_1 = True
        self.pending: Deferred[Any] | None = None
        self.producer: IPushProducer | None = None
        self.startedWriting = False
        self._code = 200
        self._reply_headers: dict[bytes, bytes] | None = None
        self._chunked = False
        self._finish_waiters: tuple[Deferred[None], ...] = ()

    @property
    def args(self) -> dict[bytes, list[bytes]]:
        query = self.uri[len(self.path) + 1 :]
        return parse_qs(query, True) if query else {}

    @property
    def content(self) -> BytesIO:
        return BytesIO(self.body)

    @property
    def transport(self) -> Any:
        return self.channel and self.channel.transport

    def getHeader(self, name: bytes) -> bytes | None:
        value = self.headers.get(name)
        return value and value.rstrip(b" \t")

    def getClientAddress(self) -> IAddress:
        assert self.channel is not None, "the request has ended"
        return self.channel.peer

    def isSecure(self) -> bool:
        return ISSLTransport.providedBy(self.transport)

    def setResponseCode(self, code: int) -> None:
        self._code = code

    def setHeader(self, name: bytes, value: bytes) -> None:
        if self._reply_headers is None:
            self._reply_headers = {}
        self._reply_headers[name.lower()] = value.translate(_LINE_BREAKS_TO_SPACES)

    def registerProducer(self, producer: IPushProducer, streaming: bool) -> None:
        assert streaming, "the lean channel takes only push producers"
        if self.channel is None:
            producer.stopProducing()
            return
        self.producer = producer
        if self.channel.output_paused:
            producer.pauseProducing()

    def unregisterProducer(self) -> None:
        self.producer = None

    def notifyFinish(self) -> Deferred[None]:
        waiter: Deferred[None] = Deferred()
        self._finish_waiters += (waiter,)
        return waiter

    def write(self, data: bytes) -> None:
        channel = self.channel
        if channel is None:
            return
        head = b"" if self.startedWriting else self._head(channel, None)
        if self.method == b"HEAD" or self._code in _BODILESS:
            data = b""
        elif data and self._chunked:
            data = b"%x\r\n%b\r\n" % (len(data), data)
        if head or data:
            channel.transport.write(head + data)

    def conclude(self, outcome: bytes | str | Failure | None) -> None:
        """End the reply with what the handler returned or raised."""
        channel = self.channel
        if channel is None:
            if isinstance(outcome, Failure) and not isinstance(outcome.value, CancelledError):
                _log.failure("A handler failed after its peer hung up", outcome)
            return
        body = outcome if type(outcome) is bytes else self._body_of(channel, outcome)
        if body is None:
            return
        if self.startedWriting:
            self.write(body)
            if self._chunked:
                channel.transport.write(b"0\r\n\r\n")
        elif self._code == 200 and self._reply_headers is None and self.is_plain(channel):
            head = channel.server.ok_head
            channel.transport.write(b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body))
        elif self.method == b"HEAD" or self._code in _BODILESS:
            channel.transport.write(self._head(channel, len(body) or None))
        else:
            channel.transport.write(self._head(channel, len(body)) + body)
        self.channel = self.pending = self.producer = None
        for waiter in self._finish_waiters:
            waiter.callback(None)
        channel.replied(self)

    def is_plain(self, channel: "LeanChannel") -> bool:
        return self.keep_alive and self.speaks_1_1 and self.method != b"HEAD"

    def _body_of(self, channel: "LeanChannel", outcome: bytes | str | Failure | None) -> bytes | None:
        if isinstance(outcome, Failure):
            return channel.server.api.failed(self, outcome)
        return outcome.encode() if isinstance(outcome, str) else bytes(outcome or b"")

    def _head(self, channel: "LeanChannel", length: int | None) -> bytes:
        self.startedWriting = True
        headers = channel.server.reply_headers | (self._reply_headers or {})
        if self._code in _BODILESS:
            headers.pop(b"content-length", None)
        elif length is not None:
            headers[b"content-length"] = b"%d" % length
        elif b"content-length" not in headers and self.method != b"HEAD":
            if self.speaks_1_1:
                self._chunked = True
                headers[b"transfer-encoding"] = b"chunked"
            else:
                self.keep_alive = False
        if not self.keep_alive:
            headers[b"connection"] = b"close"
        elif not self.speaks_1_1:
            headers[b"connection"] = b"keep-alive"
        status = _STATUS_LINES.get(self._code) or b"HTTP/1.1 %d \r\n" % self._code
        return status + header_lines(headers) + b"\r\n"

    def connection_lost(self, reason: Failure) -> None:
        self.channel = None
        if self.producer is not None:
            self.producer.stopProducing()
        for waiter in self._finish_waiters:
            waiter.errback(reason)
        if self.pending is not None:
            self.pending.cancel()
        self.pending = self.producer = None
