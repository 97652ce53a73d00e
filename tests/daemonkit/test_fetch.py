"""Outgoing exchanges, against a server on loopback that sends whatever a test tells it to."""

import gzip

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.protocol import Factory, Protocol

from daemonkit.addresses import is_public
from daemonkit.dialing import ForbiddenAddress, make_http
from daemonkit.fetch import FetchError, FetchTimeout, fetch
from tests.support.network import free_port

OK = b"HTTP/1.1 200 OK\r\n"


class Scripted(Protocol):
    def dataReceived(self, data):
        self.factory.received.append(data)
        self.transport.write(self.factory.reply)
        if self.factory.then_close:
            self.transport.loseConnection()

    def connectionLost(self, reason):
        if not self.factory.hung_up.called:
            self.factory.hung_up.callback(None)


@pytest.fixture
def server():
    factory = Factory.forProtocol(Scripted)
    factory.received, factory.hung_up, factory.then_close = [], Deferred(), False
    port = reactor.listenTCP(0, factory, interface="127.0.0.1")
    factory.address = f"127.0.0.1:{port.getHost().port}"
    factory.url = f"http://{factory.address}/"
    yield factory
    port.stopListening()


def get(url, http=None, **options):
    return fetch(http or make_http(reactor), reactor, "GET", url, **options)


@ensureDeferred
async def test_no_redirect_is_followed_and_no_cookie_kept(server):
    server.reply = b"HTTP/1.1 302 Found\r\nLocation: /b\r\nSet-Cookie: a=b\r\nContent-Length: 2\r\n\r\nhi"
    http = make_http(reactor)
    await get(server.url, http)
    reply = await get(server.url, http)
    assert (reply.status, reply.header("location"), reply.body) == (302, "/b", b"hi")
    assert len(server.received) == 2
    assert b"cookie" not in server.received[1].lower()


@ensureDeferred
async def test_a_compressed_body_is_not_inflated(server):
    bomb = gzip.compress(bytes(10**7))
    server.reply = OK + b"Content-Encoding: gzip\r\nContent-Length: %d\r\n\r\n" % len(bomb) + bomb
    assert (await get(server.url)).body == bomb


@ensureDeferred
async def test_the_size_cap_hangs_up(server):
    server.reply = OK + b"\r\n" + bytes(101)
    with pytest.raises(FetchError, match="limit of 100 bytes"):
        await get(server.url, max_bytes=100)
    await server.hung_up


@pytest.mark.parametrize("start", [b"", OK + b"Content-Length: 9\r\n\r\npart"])
@ensureDeferred
async def test_the_deadline_covers_headers_and_body(server, start):
    server.reply = start
    with pytest.raises(FetchTimeout):
        await get(server.url, timeout=0.5)
    await server.hung_up


@ensureDeferred
async def test_a_cut_body_is_an_error(server):
    server.reply, server.then_close = OK + b"Content-Length: 9\r\n\r\npart", True
    with pytest.raises(FetchError, match="closed before the reply ended"):
        await get(server.url)


@pytest.mark.parametrize(
    "reply", [b"SSH-2.0-secret\r\n", b"secret 200 OK\r\n", OK + b"secret\r\nA: b\r\n\r\n"]
)
@ensureDeferred
async def test_an_error_does_not_quote_the_peer(server, reply):
    server.reply = reply
    with pytest.raises(FetchError, match=r"^the reply is not valid HTTP$"):
        await get(server.url)


@pytest.mark.parametrize("allow", [None, lambda address: address.is_loopback])
@ensureDeferred
async def test_an_ipv6_address_can_be_the_host(server, allow):
    server.reply = OK + b"Content-Length: 0\r\n\r\n"
    port = reactor.listenTCP(0, server, interface="::1")
    address = f"[::1]:{port.getHost().port}"
    try:
        assert (await get(f"http://{address}/é", make_http(reactor, allow=allow))).status == 200
    finally:
        port.stopListening()
    assert server.received[0].startswith(b"GET /%C3%A9 ")
    assert f"Host: {address}".encode() in server.received[0]


@pytest.mark.parametrize("host", ["a..invalid", "a" * 70 + ".invalid"])
@ensureDeferred
async def test_a_malformed_name_does_not_resolve(host):
    with pytest.raises(FetchError, match="does not resolve"):
        await get(f"http://{host}/", make_http(reactor, allow=is_public))


@ensureDeferred
async def test_the_address_is_judged_after_it_is_resolved(server):
    with pytest.raises(ForbiddenAddress):
        await get(server.url.replace("127.0.0.1", "localhost"), make_http(reactor, allow=is_public))
    assert server.received == []


@ensureDeferred
async def test_an_onion_goes_to_the_socks_port_or_nowhere(server):
    server.reply, server.then_close = b"", True
    with pytest.raises(FetchError):
        await get("httpo://example.onion/", make_http(reactor, tor_socks=server.address))
    assert server.received[0].startswith(b"\x05")
    with pytest.raises(ForbiddenAddress, match="needs Tor"):
        await get("http://example.ONION./", make_http(reactor, tor_socks=None))


@pytest.mark.parametrize(
    "url", ["ftp://127.0.0.1/", "http://127.0.0.1:99999/", "http://[/", "", "http://127.0.0.1:{}/"]
)
@ensureDeferred
async def test_any_failure_is_a_fetch_error(url):
    with pytest.raises(FetchError):
        await get(url.format(free_port()))
