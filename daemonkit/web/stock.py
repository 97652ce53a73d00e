"""twisted.web's own channel, given the same limits as the lean one."""

from io import BytesIO
from typing import Any

from twisted.internet.address import UNIXAddress
from twisted.internet.interfaces import IAddress, ISSLTransport
from twisted.python.failure import Failure
from twisted.web import http
from twisted.web import server as web

from daemonkit.errors import HttpError
from daemonkit.web.lean_request import LeanRequest
from daemonkit.web.router import origin_form
from daemonkit.web.server import (
    NEVER,
    HttpServer,
    body_too_large,
    headers_too_large,
    too_many_uploads,
    too_slow,
)


class _StockRequest(web.Request):
    channel: Any
    content: Any

    def gotLength(self, length: int | None) -> None:
        self.content = BytesIO()
        self.channel.body_begins(length)

    def handleContentChunk(self, data: bytes) -> None:
        self.channel.body_continues(len(data))
        self.content.write(data)

    def getHeader(self, key: Any) -> Any:
        values = self.requestHeaders.getRawHeaders(key)
        return values and (b", " if isinstance(key, bytes) else ", ").join(values)

    def getRequestHostname(self) -> bytes:
        # No route depends on it, and Klein answers 500 to a malformed one.
        return b"localhost"

    def process(self) -> None:
        server = self.channel.server
        match = server.router.match(self.method, self.path)
        if match.refusal is None:
            super().process()
            return
        for name, value in server.reply_headers.items():
            self.setHeader(name, value)
        self.write(server.api.refuse(self, match.refusal))
        self.finish()

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        super().registerProducer(producer, streaming)
        if self.channel.output_paused:
            producer.pauseProducing()

    def write(self, data: bytes) -> None:
        self.responseHeaders.removeHeader(b"server")
        if self.code in http.NO_BODY_CODES:
            self.responseHeaders.removeHeader(b"content-length")
        super().write(data)


class StockChannel(http.HTTPChannel):
    requestFactory = _StockRequest
    # We count headers ourselves, to say what was wrong.
    totalHeadersSize = maxHeaders = NEVER
    transport: Any

    def __init__(self, server: HttpServer, peer: IAddress | None) -> None:
        super().__init__()
        self.server = server
        self.peer = peer or UNIXAddress(None)
        self.site = web.Site(server.resource, parsePOSTFormSubmission=False)
        self.deadline = server.after(server.limits.header_seconds)
        self.output_paused = False
        self.MAX_LENGTH = server.limits.header_bytes
        self._closing = False
        self._reading_head = False
        self._body_limit: int | None = None
        self._body_bytes = 0
        self._pipelined = 0

    def getPeer(self) -> IAddress:
        return self.peer

    def connectionMade(self) -> None:
        super().connectionMade()
        if not self.server.admit(self, self.transport):
            self._closing = True

    def connectionLost(self, reason: Failure) -> None:  # type: ignore[override]
        self._body_ends()
        self.server.forget(self)
        super().connectionLost(reason)

    def dataReceived(self, data: bytes) -> None:
        if self._closing:
            return
        if not (self.requests or self._reading_head):
            self._head_begins()
            self._pipelined = 0
        self._guarded(super().dataReceived, data)

    def _guarded(self, parse: Any, argument: object) -> None:
        try:
            parse(argument)
        except HttpError as error:
            self._refuse(error)

    def _head_begins(self) -> None:
        self._reading_head = True
        self._set_deadline(self.server.limits.header_seconds)

    def lineReceived(self, line: bytes) -> None:
        limits = self.server.limits
        if self._closing:
            return
        if not self._reading_head:
            self._head_begins()
        size = self._receivedHeaderSize + len(line)
        if size > limits.header_bytes or self._receivedHeaderCount >= limits.header_count:
            raise headers_too_large(limits)
        super().lineReceived(line)

    def lineLengthExceeded(self, line: bytes) -> None:
        raise headers_too_large(self.server.limits)

    def _respondToBadRequestAndDisconnect(self) -> None:
        raise HttpError(400, "malformed HTTP request")

    def body_begins(self, length: int | None) -> None:
        self._reading_head = False
        self._path = origin_form(self._path)
        self._body_limit = self.server.router.match(self._command, self._path.partition(b"?")[0]).body_limit
        self._set_deadline(self.server.limits.body_seconds)
        if length is not None and length > self._body_limit:
            raise body_too_large(self._body_limit)

    def body_continues(self, size: int) -> None:
        server = self.server
        self._body_bytes += size
        server.buffered_body_bytes += size
        if self._body_bytes > (self._body_limit or 0):
            raise body_too_large(self._body_limit or 0)
        if self._body_bytes > size and server.buffered_body_bytes > server.limits.buffered_body_bytes:
            raise too_many_uploads()

    def _body_ends(self) -> None:
        self.server.buffered_body_bytes -= self._body_bytes
        self._body_limit, self._body_bytes = None, 0

    def allContentReceived(self) -> None:
        self._body_ends()
        self._set_deadline(NEVER)
        super().allContentReceived()

    def requestDone(self, request: http.Request) -> None:
        self._set_deadline(self.server.limits.idle_seconds)
        # twisted.web would answer all that it has read, whether or not the peer takes the replies.
        self._pipelined += 1
        if self.server.draining or self._pipelined > self.server.limits.pipelined_requests:
            self.persistent = False
        self._guarded(super().requestDone, request)

    def _refuse(self, error: HttpError) -> None:
        # twisted.web cannot answer a request that it has not finished reading, so we frame the reply.
        channel: Any = self
        request = LeanRequest(channel, getattr(self, "_command", b"GET"), getattr(self, "_path", b"/"), {})
        request.path = request.uri.partition(b"?")[0]
        request.keep_alive = False
        self._body_ends()
        self._closing = True
        request.conclude(self.server.api.refuse(request, error))

    def replied(self, refused: LeanRequest) -> None:
        self.deadline = self.server.after(self.server.limits.linger_seconds)
        if not ISSLTransport.providedBy(self.transport):
            self.transport.loseWriteConnection()

    def loseConnection(self) -> None:
        self._closing = True
        self._set_deadline(self.server.limits.stalled_seconds)
        super().loseConnection()

    def _set_deadline(self, seconds: int) -> None:
        if not self.output_paused:
            self.deadline = self.server.after(seconds)

    def pauseProducing(self) -> None:
        self._set_deadline(self.server.limits.stalled_seconds)
        self.output_paused = True
        super().pauseProducing()

    def resumeProducing(self) -> None:
        self.output_paused = False
        self._set_deadline(NEVER if self._handlingRequest else self.server.limits.idle_seconds)
        super().resumeProducing()

    def expire(self) -> None:
        limits = self.server.limits
        if self.output_paused or self._closing:
            self.abort()
        elif self._body_limit is not None:
            self._refuse(too_slow("body", limits.body_seconds))
        elif self._reading_head:
            self._refuse(too_slow("headers", limits.header_seconds))
        else:
            self.loseConnection()

    def close_when_idle(self) -> None:
        if not (self.requests or self._reading_head):
            self.loseConnection()

    def abort(self) -> None:
        self.deadline = NEVER
        self.transport.abortConnection()
