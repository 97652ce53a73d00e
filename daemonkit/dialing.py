"""The treq client that the daemons use: where it may connect, and by which way."""

from collections.abc import Callable
from http.cookiejar import DefaultCookiePolicy
from typing import Any

from treq.client import HTTPClient
from treq.cookies import IndexableCookieJar
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import HostnameEndpoint, UNIXClientEndpoint, wrapClientTLS
from twisted.internet.error import ConnectError, DNSLookupError
from twisted.internet.interfaces import (
    IProtocol,
    IProtocolFactory,
    IResolutionReceiver,
    IStreamClientEndpoint,
)
from twisted.web.client import URI, Agent, BrowserLikePolicyForHTTPS, HTTPConnectionPool
from twisted.web.http_headers import Headers
from twisted.web.iweb import IAgent, IAgentEndpointFactory, IBodyProducer, IPolicyForHTTPS, IResponse
from zope.interface import implementer

from daemonkit import VERSION
from daemonkit.addresses import IPAddress, parse_ip, split_host_port
from daemonkit.errors import UserError, quoted
from daemonkit.fetch import FetchError

__all__ = ["ForbiddenAddress", "make_http"]

DEFAULT_TOR_SOCKS = "127.0.0.1:9050"


class ForbiddenAddress(FetchError):
    """The host has no address that this client may connect to."""


def make_http(
    reactor: Any,
    *,
    tor_socks: str | None = DEFAULT_TOR_SOCKS,
    allow: Callable[[IPAddress], bool] | None = None,
    tls: IPolicyForHTTPS | None = None,
    pool: HTTPConnectionPool | None = None,
) -> HTTPClient:
    """A treq client that keeps no cookies and inflates nothing.

    ``.onion`` hosts go through ``tor_socks`` (``HOST:PORT`` or ``unix:PATH``) and never to DNS.
    ``allow`` judges each address after it is resolved. Connections are reused only with a ``pool``.
    """
    socks = None if tor_socks is None else local_endpoint(reactor, tor_socks)
    endpoints = _Endpoints(reactor, socks, allow, tls or BrowserLikePolicyForHTTPS())
    agent = Agent.usingEndpointFactory(reactor, endpoints, pool or quiet_pool(reactor, persistent=False))
    no_cookies = IndexableCookieJar(DefaultCookiePolicy(allowed_domains=[]))
    return HTTPClient(_PlainAgent(agent), cookiejar=no_cookies)


def quiet_pool(reactor: Any, *, persistent: bool = True) -> HTTPConnectionPool:
    """A connection pool that does not log each connection. Close a persistent one when done."""
    pool: Any = HTTPConnectionPool(reactor, persistent)
    pool._factory = type("QuietFactory", (pool._factory,), {"noisy": False})
    return pool  # type: ignore[no-any-return]


def is_onion(host: str) -> bool:
    return host.lower().rstrip(".").endswith(".onion")


def local_endpoint(reactor: Any, address: str) -> IStreamClientEndpoint:
    """One of tor's ports, given as ``HOST:PORT``, a bare port, or a Unix socket's path."""
    if address.startswith(("unix:", "/")):
        return UNIXClientEndpoint(reactor, address.removeprefix("unix:"))
    try:
        host, port = split_host_port(address.removeprefix("tcp:") if ":" in address else f":{address}")
    except ValueError as error:
        raise UserError(f"bad address for tor, {quoted(address)}: {error}") from None
    return HostnameEndpoint(reactor, host or "127.0.0.1", port)


@implementer(IAgent)
class _PlainAgent:
    """treq would ask for gzip and inflate it ahead of any size cap."""

    def __init__(self, agent: IAgent) -> None:
        self._agent = agent

    def request(
        self,
        method: bytes,
        uri: bytes,
        headers: Headers | None = None,
        bodyProducer: IBodyProducer | None = None,
    ) -> Deferred[IResponse]:
        headers = headers or Headers()
        headers.setRawHeaders(b"accept-encoding", [b"identity"])
        if not headers.hasHeader(b"user-agent"):
            headers.setRawHeaders(b"user-agent", [f"waypost/{VERSION}".encode()])
        return self._agent.request(method, uri, headers, bodyProducer).addCallback(self._leave_encoded)

    @staticmethod
    def _leave_encoded(response: IResponse) -> IResponse:
        response.headers.removeHeader(b"content-encoding")
        return response


@implementer(IAgentEndpointFactory)
class _Endpoints:
    def __init__(
        self,
        reactor: Any,
        socks: IStreamClientEndpoint | None,
        allow: Callable[[IPAddress], bool] | None,
        tls: IPolicyForHTTPS,
    ) -> None:
        self._reactor, self._socks, self._allow, self._tls = reactor, socks, allow, tls

    def endpointForURI(self, uri: URI) -> IStreamClientEndpoint:
        if uri.scheme not in (b"http", b"https"):
            raise FetchError("the URL must start with http:// or https://")
        if not 0 < uri.port < 65536:
            raise FetchError("the URL's port is out of range")
        host = uri.host.decode("ascii")
        _require_well_formed(host)
        endpoint: IStreamClientEndpoint
        if is_onion(host):
            if self._socks is None:
                raise ForbiddenAddress("an onion address needs Tor")
            from txtorcon.socks import TorSocksEndpoint

            endpoint = TorSocksEndpoint(self._socks, host, uri.port)
        elif self._allow is None:
            endpoint = HostnameEndpoint(self._reactor, host, uri.port)
        else:
            endpoint = _GuardedEndpoint(self._reactor, host, uri.port, self._allow)
        if uri.scheme == b"https":
            return wrapClientTLS(self._tls.creatorForNetloc(uri.host, uri.port), endpoint)
        return endpoint


@implementer(IStreamClientEndpoint)
class _GuardedEndpoint:
    """Connects to the very address that it checked, so a name cannot change its answer in between."""

    def __init__(self, reactor: Any, host: str, port: int, allow: Callable[[IPAddress], bool]) -> None:
        self._reactor, self._host, self._port, self._allow = reactor, host, port, allow

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        return Deferred.fromCoroutine(self._connect(protocolFactory))

    async def _connect(self, factory: IProtocolFactory) -> IProtocol:
        addresses = await resolve(self._reactor, self._host)
        failure: Exception = ForbiddenAddress("the host's address is not one that we may connect to")
        for address in filter(self._allow, addresses):
            try:
                return await HostnameEndpoint(self._reactor, str(address), self._port, 10).connect(factory)
            except ConnectError as error:
                failure = error
        raise failure


def _require_well_formed(host: str) -> None:
    """Twisted's resolver never answers for a name with an empty or overlong label."""
    try:
        host.encode("idna")
    except UnicodeError:
        raise DNSLookupError(host) from None


async def resolve(reactor: Any, host: str) -> list[IPAddress]:
    """A host's addresses, by the system's resolver. Raises DNSLookupError if it has none."""
    if literal := parse_ip(host):
        return [literal]
    _require_well_formed(host)
    receiver = _Resolution()
    reactor.nameResolver.resolveHostName(receiver, host)
    if addresses := await receiver.complete:
        return addresses
    raise DNSLookupError(host)


@implementer(IResolutionReceiver)
class _Resolution:
    def __init__(self) -> None:
        self._addresses: list[IPAddress] = []
        self.complete: Deferred[list[IPAddress]] = Deferred()

    def resolutionBegan(self, resolutionInProgress: object) -> None:
        pass

    def addressResolved(self, address: Any) -> None:
        if (parsed := parse_ip(address.host)) and parsed not in self._addresses:
            self._addresses.append(parsed)

    def resolutionComplete(self) -> None:
        self.complete.callback(self._addresses)
