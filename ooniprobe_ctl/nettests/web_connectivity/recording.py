"""Works out from the observations how far a probe got, whichever probe it was.

OONI's 0.4 records a failed hop as a request, and nothing else about later hops. Its 0.5 records
every step but no request for a hop that failed early, and adds other resolvers' addresses, which
are left out here since a user's browser would not have had them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import Any, Literal

from daemonkit.addresses import join_host_port, parse_ip
from ooniprobe_ctl.nettests.net import archival
from ooniprobe_ctl.nettests.net.browser import MAX_REDIRECTS
from ooniprobe_ctl.nettests.net.failures import BAD_LOCATION, NO_ANSWER, PRIVATE, TOO_MANY_REDIRECTS
from ooniprobe_ctl.nettests.net.http import REDIRECTS
from ooniprobe_ctl.nettests.net.urls import Url, ascii_host, is_private, with_scheme
from ooniprobe_ctl.nettests.web_connectivity.observations import Query, Received, Request, read_observations

AsnOf = Callable[[str], int | None]

_DIRECT_ENGINES = ("udp", "tcp", "doh", "dot")
_NO_ROUTE = ("network_unreachable", "host_unreachable")


@dataclass(frozen=True)
class Response:
    code: int
    headers: Mapping[str, bytes]
    body: bytes
    truncated: bool
    # As received, before the body was cut or scrubbed, where the probe noted it.
    length: int | None

    @classmethod
    def of(cls, received: Received) -> "Response":
        headers = received.headers
        pairs = [*received.headers_list, *(headers.items() if isinstance(headers, dict) else headers)]
        return cls(
            received.code,
            {str(name).lower(): archival.from_json(_first(value)) for name, value in reversed(pairs)},
            archival.from_json(received.body),
            received.body_is_truncated,
            received.x_body_length,
        )

    @property
    def location(self) -> str | None:
        location = self.headers.get("location") if self.code in REDIRECTS else None
        return location.decode("utf-8", "surrogateescape") if location else None


@dataclass(frozen=True)
class Ending:
    """How far the probe got. ``page`` is a whole response, and ``nothing`` a recording that just stops."""

    step: Literal["lookup", "private", "connect", "handshake", "http", "page", "nothing"]
    url: Url
    redirected: bool
    failure: str | None = None
    # For connects and handshakes, the failure at each ``IP:PORT``.
    endpoints: Mapping[str, str] = field(default_factory=dict)


class Recording:
    """Of a whole measurement, or of its ``test_keys`` alone. Raises ValueError if it is malformed."""

    def __init__(self, measurement: Mapping[str, Any], asn_of: AsnOf | None = None) -> None:
        self._seen = seen = read_observations(measurement.get("test_keys", measurement))
        self._asn_of = asn_of
        self.url = Url.parse(with_scheme(str(measurement.get("input") or self._implied_url())))
        self.control, self.control_failure = seen.control, seen.control_failure
        self.control_connects = (self.control and self.control.tcp_connect) or {}
        self.control_handshakes = (self.control and self.control.tls_handshake) or {}
        # The oldest control lists aliases among its addresses.
        listed = (self.control and self.control.dns.addrs) or ()
        self.control_addresses = [str(address) for each in listed if (address := parse_ip(each))]
        self.addresses = self.addresses_of(self.url.host)

    def _implied_url(self) -> str:
        seen = self._seen
        if seen.requests:
            return self._oldest_first()[0].request.url
        if not (seen.queries or seen.tcp_connect):
            raise ValueError("the measurement names no URL")
        host = seen.queries[0].hostname if seen.queries else seen.tcp_connect[0].ip
        port = min((each.port for each in seen.tcp_connect), default=80)
        secure = port == 443 or (port != 80 and seen.tls_handshakes)
        return f"http{'s' if secure else ''}://{join_host_port(host, port)}/"

    def _oldest_first(self) -> list[Request]:
        # Only some probes note the depth, so their order must hold among equals.
        listed = self._seen.requests[::-1]
        return sorted(listed, key=lambda request: request.depth)

    def _lookups_of(self, host: str) -> list[Query]:
        """Those by the system's resolver, or by the one that stood in for it."""
        lookups = [each for each in self._seen.queries if _same_host(each.hostname or self.url.host, host)]
        return [each for each in lookups if each.engine not in _DIRECT_ENGINES] or lookups

    def addresses_of(self, host: str) -> list[str]:
        if parse_ip(host):
            return [host]
        found = [answer.address for lookup in self._lookups_of(host) for answer in lookup.answers]
        if not self._seen.queries and host == self.url.host:
            found = [each.ip for each in self._seen.tcp_connect]
        return list(dict.fromkeys(str(parse_ip(each) or each) for each in found if each))

    def lookup_failure(self, host: str) -> str | None:
        """Why a host has no address. None if it has one, or if its lookup was not recorded."""
        if self.addresses_of(host):
            return None
        failures = [self._seen.dns_experiment_failure] if host == self.url.host else []
        failures += sorted(
            (each.failure or NO_ANSWER for each in self._lookups_of(host)), key=NO_ANSWER.__eq__
        )
        return next(filter(None, failures), None)

    def asns(self, addresses: list[str]) -> set[int]:
        """The networks that anyone places these addresses in."""
        ip_info = (self.control and self.control.ip_info) or {}
        known = [
            *self._seen.x_asns.items(),
            *((address, info.asn) for address, info in ip_info.items() if info),
            *((answer.address, answer.asn) for lookup in self._seen.queries for answer in lookup.answers),
            *((address, self._asn_of(address)) for address in addresses if self._asn_of),
        ]
        return {asn for address, asn in known if asn and address in addresses}

    @cached_property
    def requests(self) -> list[Request]:
        """Newest first, up to the first hop that was made only with another resolver's address."""
        made = [(each, self._url_of(each), self._used_own_address(each)) for each in self._oldest_first()]
        reached = {url for _, url, own in made if own}
        return [each for each, _, own in takewhile(lambda hop: hop[1] in reached, made) if own][::-1]

    def _used_own_address(self, request: Request) -> bool:
        url = self._url_of(request)
        if not request.address or not self._lookups_of(url.host):
            return True
        return request.address in (join_host_port(each, url.port) for each in self.addresses_of(url.host))

    def _url_of(self, request: Request) -> Url:
        try:
            return Url.parse(request.request.url)
        except ValueError:
            return self.url

    @cached_property
    def response(self) -> Response | None:
        """The newest request's, if it got one."""
        if self.requests and self.requests[0].response.code > 0 and not self.lookup_failure(self.url.host):
            return Response.of(self.requests[0].response)
        return None

    @cached_property
    def ending(self) -> Ending:
        failure = self._seen.http_experiment_failure
        first = self._early_ending(self.url, False)
        if first and not self.response and len(self.requests) < 2:
            return first
        if not self.requests:
            return _late_ending(self.url, False, failure)
        newest = self.requests[0]
        url, redirected, failure = self._url_of(newest), len(self.requests) > 1, newest.failure or failure
        if self.response is None:
            return self._early_ending(url, redirected) or _late_ending(url, redirected, failure)
        if self.response.location is None or newest.failure:
            return Ending("http" if failure else "page", url, redirected, failure)
        try:
            url = url.follow(self.response.location)
        except ValueError:
            return Ending("http", url, redirected, BAD_LOCATION)
        if len(self.requests) >= MAX_REDIRECTS:
            failure = failure or TOO_MANY_REDIRECTS
        return self._early_ending(url, True) or _late_ending(url, True, failure)

    def _early_ending(self, url: Url, redirected: bool) -> Ending | None:
        """The step before HTTP that failed at every address of a hop, if one did."""
        if failure := self.lookup_failure(url.host):
            return Ending("lookup", url, redirected, failure)
        addresses = self.addresses_of(url.host)
        connects = [
            (join_host_port(address, url.port), each.failure)
            for each in self._seen.tcp_connect
            if each.port == url.port and (address := str(parse_ip(each.ip) or each.ip)) in addresses
        ]
        if addresses and not connects and all(map(is_private, addresses)) and not self._dialled(url):
            return Ending("private", url, redirected, PRIVATE)
        if failures := _all_failed(connects):
            # Many probes have no IPv6, which says nothing about a site that has IPv4 too.
            routed = {each: why for each, why in failures.items() if not lacks_ipv6(each, why)} or failures
            return Ending("connect", url, redirected, next(iter(routed.values())), routed)
        dialled = {"", *(endpoint for endpoint, _ in connects)}
        handshakes = [
            (each.address, each.failure)
            for each in self._seen.tls_handshakes
            if url.secure and each.address in dialled and _same_host(each.server_name or url.host, url.host)
        ]
        if failures := _all_failed(handshakes):
            return Ending("handshake", url, redirected, next(iter(failures.values())), failures)
        return None

    def _dialled(self, url: Url) -> bool:
        """Whether a request for ``url`` went out, though no connect was recorded."""
        return any(self._url_of(each) == url and each.failure != PRIVATE for each in self.requests)


def lacks_ipv6(endpoint: str, failure: str) -> bool:
    return endpoint.startswith("[") and failure in _NO_ROUTE


def _late_ending(url: Url, redirected: bool, failure: str | None) -> Ending:
    if failure is None:
        return Ending("nothing", url, redirected)
    if failure == PRIVATE:
        return Ending("private", url, redirected, failure)
    return Ending("lookup" if "dns_" in failure.partition(":")[0] else "http", url, redirected, failure)


def _first(value: object) -> object:
    """The oldest probes list a header's values."""
    return next(iter(value), "") if isinstance(value, list) else value


def _same_host(recorded: str, host: str) -> bool:
    recorded = recorded.rstrip(".")
    try:
        return (recorded.lower() if recorded.isascii() else ascii_host(recorded)) == host.rstrip(".")
    except ValueError:
        return False


def _all_failed(attempts: list[tuple[str, str | None]]) -> dict[str, str]:
    failures = {endpoint: failure for endpoint, failure in attempts if failure}
    return failures if all(failure for _, failure in attempts) else {}
