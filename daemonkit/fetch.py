"""Outgoing HTTP exchanges, each with one deadline and a size cap."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urljoin

from hyperlink import EncodedURL
from OpenSSL import SSL
from service_identity import VerificationError
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectError, ConnectingCancelledError, ConnectionClosed, DNSLookupError
from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import Protocol
from twisted.python.failure import Failure
from twisted.web.client import ResponseDone, ResponseFailed
from twisted.web.http import PotentialDataLoss
from twisted.web.http_headers import Headers
from twisted.web.iweb import IResponse

from daemonkit.addresses import split_url

__all__ = ["FetchError", "FetchTimeout"]

MAX_REDIRECTS = 5

# What `daemonkit.dialing.make_http` returns, any other treq HTTPClient, or a StubTreq.
Http = Any


class FetchError(Exception):
    """An exchange failed. The message names the cause, and never a header or a body."""


class FetchTimeout(FetchError):
    """The exchange did not end within its deadline."""


class Refused(FetchError):
    """The server answered, but not with success."""

    def __init__(self, status: int) -> None:
        super().__init__(f"it answered with status {status}")
        self.status = status


@dataclass(frozen=True, slots=True)
class Reply:
    status: int
    headers: Headers
    body: bytes

    def header(self, name: str) -> str | None:
        values = self.headers.getRawHeaders(name.encode())
        return values[-1].decode("latin-1") if values else None


def fetch(
    http: Http,
    clock: IReactorTime,
    method: str,
    url: str,
    *,
    headers: Mapping[str, str] | None = None,
    body: bytes | None = None,
    timeout: float = 30,
    max_bytes: int = 2**20,
) -> Deferred[Reply]:
    """One whole exchange, with any status. It follows no redirect, and fails with FetchError."""

    async def exchange() -> Reply:
        response = await open_response(http, method, url, headers=headers, body=body)
        return Reply(response.code, response.headers, await read_body(response, max_bytes))

    return within(clock, timeout, Deferred.fromCoroutine(exchange()))


def download(
    http: Http, clock: IReactorTime, url: str, *, timeout: float = 30, max_bytes: int = 2**20
) -> Deferred[bytes]:
    """A published file. It follows redirects, though never out of HTTPS, and fails with FetchError."""

    async def follow(url: str) -> bytes:
        for _ in range(MAX_REDIRECTS + 1):
            response = await open_response(http, "GET", url)
            if response.code == 200:
                return await read_body(response, max_bytes)
            stream_body(response, lambda data: None).addErrback(lambda failure: None).cancel()
            locations = response.headers.getRawHeaders(b"location")
            if response.code not in (301, 302, 303, 307, 308) or not locations:
                raise Refused(response.code)
            url = _redirected(url, locations[0].decode("latin-1"))
        raise FetchError(f"it redirects more than {MAX_REDIRECTS} times")

    return within(clock, timeout, Deferred.fromCoroutine(follow(url)))


def _redirected(url: str, location: str) -> str:
    try:
        following = split_url(urljoin(url, location))
    except ValueError:
        following = None
    if following is None:
        raise FetchError("it redirects to an invalid URL")
    if url[:6].lower() == "https:" and following.scheme != "https":
        raise FetchError("it redirects from HTTPS to plain HTTP")
    return following.geturl()


def within(clock: IReactorTime, timeout: float, exchange: Deferred[Any]) -> Deferred[Any]:
    """Cancel ``exchange`` after ``timeout`` seconds, and fail it with FetchTimeout."""

    def timed_out(outcome: object, timeout: float) -> object:
        if isinstance(outcome, Failure):
            raise FetchTimeout(f"no complete reply within {timeout:g} s")
        return outcome

    return exchange.addTimeout(timeout, clock, timed_out)


async def open_response(
    http: Http, method: str, url: str, *, headers: Mapping[str, str] | None = None, body: bytes | None = None
) -> IResponse:
    """The start of a reply, for a caller that streams its body and keeps its own deadline."""
    if url[:8].lower() == "httpo://":
        url = "http://" + url[8:]
    try:
        response: IResponse = await http.request(
            method,
            _Url.from_text(url),
            headers=dict(headers or {}),
            data=body,
            allow_redirects=False,
            unbuffered=True,
        )
    except Exception as error:
        explained = _explained(error)
        raise explained from explained.__cause__
    return response


class _Url(EncodedURL):
    def to_uri(self) -> EncodedURL:
        """treq calls this, and hyperlink's own refuses an IPv6 address or a host with an underscore."""
        if not self.host.isascii():
            return super().to_uri()
        return EncodedURL.to_uri(self.replace(host="host")).replace(host=self.host)


def stream_body(response: IResponse, receive: Callable[[bytes], object]) -> Deferred[None]:
    """Pass each piece of a body to ``receive``. Cancelling, or an error in ``receive``, hangs up."""
    reader = _BodyReader(receive)
    response.deliverBody(reader)
    return reader.finished


async def read_body(response: IResponse, max_bytes: int) -> bytes:
    body = bytearray()

    def collect(data: bytes) -> None:
        body.extend(data)
        if len(body) > max_bytes:
            raise FetchError(f"the reply is larger than the limit of {max_bytes:,} bytes")

    await stream_body(response, collect)
    return bytes(body)


class _BodyReader(Protocol):
    transport: Any

    def __init__(self, receive: Callable[[bytes], object]) -> None:
        self._receive = receive
        self._ended = False
        self.finished: Deferred[None] = Deferred(lambda _: self._hang_up())

    def dataReceived(self, data: bytes) -> None:
        if self._ended:
            return
        try:
            self._receive(data)
        except Exception:
            failure = Failure()
            if not self._ended:
                self._hang_up()
                self.finished.errback(failure)

    def connectionLost(self, reason: Failure | None = None) -> None:
        if self._ended:
            return
        self._ended = True
        if reason is None or isinstance(reason.value, ResponseDone | PotentialDataLoss):
            self.finished.callback(None)
        else:
            self.finished.errback(FetchError("the connection closed before the reply ended"))

    def _hang_up(self) -> None:
        self._ended = True
        if self.transport is not None:
            self.transport.stopProducing()


def _explained(error: BaseException) -> BaseException:
    """Unwrap the lists of failures in which twisted.web reports a cause."""
    reply_failed = isinstance(error, ResponseFailed)
    while reasons := getattr(error, "reasons", None):
        error = reasons[0].value
    if isinstance(error, FetchError | CancelledError):
        return error
    if isinstance(error, ConnectingCancelledError):
        return CancelledError()
    if isinstance(error, DNSLookupError):
        return FetchError("the host name does not resolve")
    if reply_failed and not isinstance(
        error, ConnectError | ConnectionClosed | SSL.Error | VerificationError
    ):
        # The parser's message quotes what the peer sent.
        return FetchError("the reply is not valid HTTP")
    explained = FetchError(" ".join(str(error).split())[:200] or type(error).__name__)
    explained.__cause__ = error
    return explained
