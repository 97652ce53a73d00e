"""An HTTP/1.1 channel on httptools that calls Klein's handlers directly."""

from types import CoroutineType
from typing import Any

from httptools import HttpParserCallbackError, HttpParserError, HttpParserUpgrade, HttpRequestParser
from twisted.internet.address import UNIXAddress
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IAddress, IProtocol, IPushProducer, ISSLTransport
from twisted.python.failure import Failure
from zope.interface import implementer

from daemonkit.errors import HttpError
from daemonkit.web.lean_request import LeanRequest
from daemonkit.web.router import Match, origin_form
from daemonkit.web.server import (
    NEVER,
    HttpServer,
    body_too_large,
    headers_too_large,
    too_many_uploads,
    too_slow,
)

# Reading goes on behind a waiting request, to see a hang-up, until this much has piled up.
_READ_AHEAD_BYTES = 64 * 1024
_UNNAMED_SOCKET = UNIXAddress(None)


@implementer(IProtocol, IPushProducer)
class LeanChannel:
    """The ``on_`` methods are httptools' callbacks. They refuse a request by raising HttpError."""

    __slots__ = (
        "_arriving",
        "_current",
        "_headers",
        "_input_deadline",
        "_parser",
        "_queue",
        "_read_ahead",
        "_refused",
        "_repeated_headers",
        "_target",
        "_unparsed_bytes",
        "deadline",
        "output_paused",
        "peer",
        "server",
        "transport",
    )

    transport: Any

    def __init__(self, server: HttpServer, peer: IAddress | None) -> None:
        self.server = server
        self.peer: IAddress = peer or _UNNAMED_SOCKET
        self.deadline = server.after(server.limits.header_seconds)
        self.output_paused = False
        # None once no more requests will be read.
        self._parser: HttpRequestParser | None = HttpRequestParser(self)
        # The request that is being read: its head so far, then the request itself until its body ends.
        self._target = b""
        self._headers: dict[bytes, bytes] = {}
        self._repeated_headers = 0
        self._arriving: LeanRequest | None = None
        self._unparsed_bytes = 0
        self._input_deadline = 0
        self._refused = False
        # The request that is being answered, and those that wait behind it.
        self._current: LeanRequest | None = None
        self._queue: list[LeanRequest] | None = None
        self._read_ahead = 0

    def makeConnection(self, transport: Any) -> None:
        self.transport = transport
        self.connectionMade()

    def connectionMade(self) -> None:
        if self.server.admit(self, self.transport):
            self.transport.registerProducer(self, True)
        else:
            self._parser = None

    def connectionLost(self, reason: Failure) -> None:
        self._stop_reading_requests()
        current, self._current, self._queue = self._current, None, None
        self.server.forget(self)
        if current is not None:
            current.connection_lost(reason)

    # Reading

    def dataReceived(self, data: bytes) -> None:
        parser = self._parser
        if parser is None:
            return
        self._unparsed_bytes += len(data)
        try:
            parser.feed_data(data)
        except HttpParserUpgrade as upgrade:
            self._decline_upgrade(data[upgrade.args[0] :])
        except HttpParserCallbackError as error:
            if not isinstance(error.__context__, HttpError):
                raise
            self._refuse(error.__context__)
        except HttpParserError as error:
            self._refuse(HttpError(400, f"malformed HTTP request: {error}"))
        if self._unparsed_bytes or self._target or self._arriving or self._queue:
            self._await_more(len(data))

    def _await_more(self, received: int) -> None:
        limits = self.server.limits
        if self._unparsed_bytes > limits.header_bytes:
            self._refuse(headers_too_large(limits))
        if self._queue:
            self._read_ahead += received
            if self._read_ahead > _READ_AHEAD_BYTES:
                self.transport.pauseProducing()
        self._set_deadline()

    def on_url(self, part: bytes) -> None:
        self._target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        headers = self._headers
        if name in headers:
            self._repeated_headers += 1
            value = headers[name].rstrip(b" \t") + b", " + value
        headers[name] = value

    def on_headers_complete(self) -> None:
        parser = self._parser
        if parser is None:
            return
        server, target, headers = self.server, self._target, self._headers
        self._arriving = request = LeanRequest(self, parser.get_method(), target, headers)
        # Trailers land in the new dict, which is then dropped, so they cannot pose as headers.
        self._target, self._headers = b"", {}
        # A head that came in one small read with few lines cannot be over a limit.
        unusual = self._input_deadline or self._repeated_headers or len(headers) > 20
        if unusual or self._unparsed_bytes > server.limits.header_bytes:
            self._check_head_size(request)
        self._input_deadline = 0
        request.keep_alive = parser.should_keep_alive() and not server.draining
        if parser.get_http_version() != "1.1":
            request.speaks_1_1 = False
        request.match = match = server.router.fixed.get((request.method, target)) or self._route(request)
        length = headers.get(b"content-length")
        if length is not None:
            if int(length) > match.body_limit:
                raise body_too_large(match.body_limit)
        elif b"transfer-encoding" in headers:
            self._check_transfer_encoding(request)
        if b"expect" in headers and self._current is None and not self._queue:
            self._invite_body(request)

    def _check_head_size(self, request: LeanRequest) -> None:
        limits, headers = self.server.limits, request.headers
        size = len(request.uri) + sum(len(name) + len(value) + 4 for name, value in headers.items())
        lines, self._repeated_headers = len(headers) + self._repeated_headers, 0
        if size > limits.header_bytes or lines > limits.header_count:
            raise headers_too_large(limits)

    @staticmethod
    def _check_transfer_encoding(request: LeanRequest) -> None:
        if request.headers[b"transfer-encoding"].strip().lower() != b"chunked":
            raise HttpError(400, "the only transfer encoding that we take is chunked")

    def _route(self, request: LeanRequest) -> Match:
        if not request.uri.startswith(b"/"):
            request.uri = origin_form(request.uri)
        request.path = request.uri.partition(b"?")[0]
        return self.server.router.match(request.method, request.path)

    def _invite_body(self, request: LeanRequest) -> None:
        if request.speaks_1_1 and request.headers.pop(b"expect", b"").strip().lower() == b"100-continue":
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_body(self, part: bytes) -> None:
        request, server = self._arriving, self.server
        if request is None:
            return
        self._unparsed_bytes = 0
        server.buffered_body_bytes += len(part)
        if not request.body:
            request.body = part
        else:
            request.body = request.body if isinstance(request.body, bytearray) else bytearray(request.body)
            request.body += part
            # A body that comes in one piece is handled at once, so it is spared.
            if server.buffered_body_bytes > server.limits.buffered_body_bytes:
                raise too_many_uploads()
        if len(request.body) > request.match.body_limit:
            raise body_too_large(request.match.body_limit)

    def on_message_complete(self) -> None:
        request, parser = self._arriving, self._parser
        if request is None or parser is None or parser.should_upgrade():
            return
        self._arriving = None
        self._unparsed_bytes = self._input_deadline = 0
        self.server.buffered_body_bytes -= len(request.body)
        if self._headers:
            self._headers, self._repeated_headers = {}, 0
        if self._current is None and not self._queue and not self.output_paused:
            if not request.keep_alive:
                self._parser = None
            self._dispatch(request)
        else:
            self._enqueue(request)

    def _decline_upgrade(self, rest: bytes) -> None:
        """llhttp stops at ``Upgrade`` and skips the body, so the request is read again without it."""
        request = self._arriving
        if request is None:
            return
        if request.headers.pop(b"upgrade", None) is None:
            self._refuse(HttpError(400, "this server is not a proxy"))
            return
        version = b"1.1" if request.speaks_1_1 else b"1.0"
        lines = b"".join(b"%b: %b\r\n" % header for header in request.headers.items())
        head = b"%b %b HTTP/%b\r\n%b" % (request.method, request.uri, version, lines)
        self._arriving, self._parser, self._unparsed_bytes = None, HttpRequestParser(self), 0
        # A second upgrade in the same read would recurse, so this request is the connection's last.
        self.dataReceived(head + b"Connection: close\r\n\r\n" + rest)

    def _refuse(self, error: HttpError) -> None:
        """Answer with ``error`` after the requests that came before, and then close."""
        if self._parser is None:
            return
        request = self._arriving or LeanRequest(self, b"GET", b"/", self._headers)
        self._stop_reading_requests()
        self._refused = True
        request.keep_alive, request.body = False, b""
        request.match = self.server.router.refusal(error)
        self._enqueue(request)
        self._serve_queue()

    def _stop_reading_requests(self) -> None:
        if self._arriving is not None:
            self.server.buffered_body_bytes -= len(self._arriving.body)
        self._parser = self._arriving = None
        self._target, self._headers, self._unparsed_bytes = b"", {}, 0

    # Answering

    def _enqueue(self, request: LeanRequest) -> None:
        if self._queue is None:
            self._queue = []
        self._queue.append(request)
        if len(self._queue) >= self.server.limits.pipelined_requests:
            # The client sends the rest again on a new connection.
            request.keep_alive, self._refused = False, True
        if not request.keep_alive:
            self._parser = None

    def _dispatch(self, request: LeanRequest) -> None:
        self._current = request
        if not self.output_paused:
            self.deadline = NEVER
        handler, _, arguments, _ = request.match
        try:
            result = handler(request, **arguments) if arguments else handler(request)
        except Exception:
            result = Failure()
        if type(result) is CoroutineType:
            result = Deferred.fromCoroutine(result)
        if isinstance(result, Deferred):
            request.pending = result
            result.addBoth(request.conclude)
        else:
            request.conclude(result)

    def replied(self, request: LeanRequest) -> None:
        self._current = None
        if not request.keep_alive or self.server.draining:
            self._close()
        elif self._queue is not None:
            self._serve_queue()
        elif self._target or self._arriving or self.output_paused:
            self._resume_input()
        else:
            server = self.server
            self.deadline = server.tick + server.limits.idle_seconds

    def _serve_queue(self) -> None:
        # Taking the queue keeps `replied` from recursing when handlers answer at once.
        queue, self._queue = self._queue, None
        while queue and self._current is None and not self.output_paused and self in self.server.connections:
            request = queue.pop(0)
            self._dispatch(request)
            if not request.keep_alive and self._current is None:
                return
        self._queue = queue or None
        if self._queue is None:
            self._resume_input()

    def _resume_input(self) -> None:
        if self._read_ahead > _READ_AHEAD_BYTES:
            self.transport.resumeProducing()
        self._read_ahead = 0
        if self._current is None and self._arriving is not None:
            self._invite_body(self._arriving)
        self._set_deadline()

    # Deadlines and closing

    def _set_deadline(self) -> None:
        server, limits = self.server, self.server.limits
        if self.output_paused or (self._parser is None and self._current is None):
            return
        if self._current is not None:
            self.deadline, self._input_deadline = NEVER, 0
        elif self._target or self._arriving or self._unparsed_bytes:
            allowed = limits.header_seconds if self._arriving is None else limits.body_seconds
            self.deadline = self._input_deadline = self._input_deadline or server.after(allowed)
        else:
            self.deadline = server.after(limits.idle_seconds)

    def expire(self) -> None:
        limits = self.server.limits
        if self.output_paused or self._parser is None:
            self.abort()
        elif self._arriving is not None:
            self._refuse(too_slow("body", limits.body_seconds))
        elif self._target:
            self._refuse(too_slow("headers", limits.header_seconds))
        else:
            self._close()

    def close_when_idle(self) -> None:
        if request := self._current or self._arriving:
            request.keep_alive = False
        elif not self._target:
            self._close()

    def _close(self) -> None:
        self._stop_reading_requests()
        self._queue = None
        limits = self.server.limits
        if self._refused and not self.output_paused:
            self.deadline = self.server.after(limits.linger_seconds)
            self.transport.resumeProducing()
            if not ISSLTransport.providedBy(self.transport):
                self.transport.loseWriteConnection()
        else:
            self.deadline = self.server.after(limits.stalled_seconds)
            self.transport.unregisterProducer()
            self.transport.loseConnection()

    def abort(self) -> None:
        self.deadline = NEVER
        self.transport.abortConnection()

    # Back-pressure from the transport

    def pauseProducing(self) -> None:
        if not self.output_paused:
            self.output_paused = True
            self.deadline = self.server.after(self.server.limits.stalled_seconds)
        if self._current is not None and self._current.producer is not None:
            self._current.producer.pauseProducing()

    def resumeProducing(self) -> None:
        self.output_paused = False
        if self._current is None:
            self._serve_queue()
        else:
            self.deadline = NEVER
            if self._current.producer is not None:
                self._current.producer.resumeProducing()

    def stopProducing(self) -> None:
        """`connectionLost` follows, and tells the request."""
