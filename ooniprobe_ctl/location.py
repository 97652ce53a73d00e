"""The probe's own address, which is needed to scrub it, and the country and network that it is in."""

import re
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from twisted.internet.interfaces import IReactorTime

from daemonkit.addresses import IPAddress, parse_ip
from daemonkit.fetch import FetchError, Http, fetch
from ooniprobe_ctl.resources import Resources

LOOKUP_URLS = ("https://www.cloudflare.com/cdn-cgi/trace", "https://geoip.ubuntu.com/lookup")
LOOKUP_SECONDS = 10

# Cloudflare's line, Ubuntu's XML, or the address alone.
_ADDRESS = re.compile(rb"(?:^ip=|<Ip>|\A)[ \t]*([0-9A-Fa-f:.]{3,45})[ \t]*(?:\r?$|</Ip>)", re.MULTILINE)
_DOCUMENTATION_HOSTS = ("192.0.2.1", "2001:db8::1")


@dataclass(frozen=True)
class Probe:
    addresses: Sequence[IPAddress] = ()
    country: str = "ZZ"
    asn: str = "AS0"
    network_name: str | None = None
    public_address: str | None = None
    lookup_failure: str | None = None


class Locator:
    def __init__(
        self, http: Http, clock: IReactorTime, resources: Resources, urls: Sequence[str] = ()
    ) -> None:
        """``urls`` replace the public lookup services."""
        self._http, self._clock, self._resources, self._urls = http, clock, resources, urls

    async def locate(self, *, in_lab: bool) -> Probe:
        """Asked anew for each run, since a laptop moves. A lab asks no public service."""
        local = _outgoing_addresses()
        failure = None
        for url in self._urls or (() if in_lab else LOOKUP_URLS):
            try:
                address = await self._look_up(url)
            except FetchError as error:
                failure = f'couldn\'t fetch "{url}": {error}'
                continue
            place = (await self._resources.geoip()).locate(str(address))
            country, asn = place.country or "ZZ", f"AS{place.asn or 0}"
            return Probe([address, *local], country, asn, place.network_name, str(address))
        return Probe(local, lookup_failure=failure)

    async def _look_up(self, url: str) -> IPAddress:
        reply = await fetch(self._http, self._clock, "GET", url, timeout=LOOKUP_SECONDS, max_bytes=2**14)
        found = _ADDRESS.search(reply.body) if reply.status == 200 else None
        if address := found and parse_ip(found[1].decode()):
            return address
        raise FetchError(f"the reply, with status {reply.status}, holds no address")


def _outgoing_addresses() -> list[IPAddress]:
    """This machine's addresses on its default routes."""
    return [address for address in map(source_address, _DOCUMENTATION_HOSTS) if address is not None]


def source_address(destination: str) -> IPAddress | None:
    """Our address on the route to an IP address, if there is one. Connecting a UDP socket sends nothing."""
    try:
        with socket.socket(
            socket.AF_INET6 if ":" in destination else socket.AF_INET, socket.SOCK_DGRAM
        ) as route:
            route.connect((destination, 9))
            return parse_ip(route.getsockname()[0])
    except OSError:
        return None
