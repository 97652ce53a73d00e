"""A few made-up sites and a censor in front of them, all on loopback.

The test helper uses the open resolver, and so reaches the sites themselves. The probe uses the
censor's, which denies one name, and sends two more down the path on which the censor reads requests.
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred, fail, succeed
from twisted.internet.error import CannotListenError
from twisted.names import dns, error, server
from twisted.web.resource import Resource
from twisted.web.server import Site

OPEN_ADDRESS, FILTERED_ADDRESS = "127.0.0.1", "127.0.0.2"

DENIED, REPLACED, RESET, GONE = "news.example", "forum.example", "chat.example", "shop.example"
TITLES = {
    "weather.example": "Weather forecast",
    "library.example": "Public library",
    DENIED: "Independent reporting",
    REPLACED: "Neighbourhood discussions",
    RESET: "Private messages",
}


class Sites(Resource):
    isLeaf = True

    def render_GET(self, request: Any) -> bytes:
        title = TITLES.get(request.getRequestHostname().decode("latin-1"), "Waypost demo")
        request.setHeader(b"x-demo-site", b"1")
        return f"<!doctype html><title>{title}</title>{'<p>A made-up page for the demo.</p>' * 60}".encode()


class Filter(Resource):
    isLeaf = True

    def render_GET(self, request: Any) -> bytes:
        if request.getRequestHostname() == RESET.encode():
            request.transport.abortConnection()
            return b""
        request.setResponseCode(403)
        return b"<!doctype html><title>Access restricted</title><p>The demo's censor has blocked this site."


class _Zone:
    def __init__(self, addresses: Mapping[str, Sequence[str]]) -> None:
        self._addresses = addresses

    def query(self, query: dns.Query, timeout: object = None) -> Deferred[Any]:
        name = query.name.name
        addresses = self._addresses.get(name.decode("latin-1").lower())
        if addresses is None:
            return fail(error.DomainError(name))
        records = [dns.RRHeader(name, ttl=60, payload=dns.Record_A(address)) for address in addresses]
        return succeed((records if query.type == dns.A else [], [], []))


def _serve_zone(reactor: Any, port: int, addresses: Mapping[str, Sequence[str]]) -> None:
    factory = server.DNSServerFactory(clients=[_Zone(addresses)])
    reactor.listenUDP(port, dns.DNSDatagramProtocol(factory), interface=OPEN_ADDRESS)
    reactor.listenTCP(port, factory, interface=OPEN_ADDRESS)


def serve(reactor: Any, sites: Resource, censor: Resource, ports: Sequence[str]) -> None:
    """Runs the reactor. The ports are those of the sites, the open resolver and the censor's resolver."""
    site_port, open_dns_port, censored_dns_port = map(int, ports)
    everyone = {name: [OPEN_ADDRESS] for name in TITLES}
    censored = {name: [OPEN_ADDRESS] for name in TITLES if name not in (DENIED, REPLACED, RESET)}
    # Where loopback has only one address, as on macOS, the censor denies all three names.
    with suppress(CannotListenError):
        reactor.listenTCP(site_port, Site(censor), interface=FILTERED_ADDRESS)
        for name in (REPLACED, RESET):
            everyone[name].append(FILTERED_ADDRESS)
            censored[name] = [FILTERED_ADDRESS]
    _serve_zone(reactor, open_dns_port, everyone)
    _serve_zone(reactor, censored_dns_port, censored)
    reactor.listenTCP(site_port, Site(sites), interface=OPEN_ADDRESS)
    reactor.run()


if __name__ == "__main__":
    from twisted.internet import reactor

    serve(reactor, Sites(), Filter(), sys.argv[1:])
