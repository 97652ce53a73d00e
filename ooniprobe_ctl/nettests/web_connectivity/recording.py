"""Reads the observations out of ``test_keys``, whichever probe wrote them.

OONI's 0.4 records a failed hop as a request, and nothing else about later hops. Its 0.5 records
every step but no request for a hop that failed early, and adds other resolvers' addresses, which
are left out here since a user's browser would not have had them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import msgspec

from daemonkit.addresses import join_host_port, parse_ip
from ooniprobe_ctl.nettests.net import archival
from ooniprobe_ctl.nettests.net.dns import addresses_in
from ooniprobe_ctl.nettests.net.failures import BAD_LOCATION, NO_ANSWER, PRIVATE
from ooniprobe_ctl.nettests.net.http import REDIRECTS
from ooniprobe_ctl.nettests.net.urls import Url, ascii_host, is_private, with_scheme
from ooniprobe_ctl.nettests.web_connectivity.messages import ControlReply

Entry = Mapping[str, Any]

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
    def of(cls, request: Entry) -> "Response":
        response = request.get("response") or {}
        pairs = [*(response.get("headers_list") or ()), *(response.get("headers") or {}).items()]
        return cls(
            response.get("code") or 0,
            {str(name).lower(): archival.from_json(value) for name, value in reversed(pairs)},
            archival.from_json(response.get("body")),
            bool(response.get("body_is_truncated")),
            response.get("x_body_length"),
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
    endpoints: Mapping[str, str] | None = None


class Recording:
    """Raises ValueError if it cannot tell which URL was measured."""

    def __init__(self, keys: Mapping[str, Any], url: str | None = None) -> None:
        self._keys = keys
        self._queries: list[Entry] = keys.get("queries") or []
        self.url = Url.parse(with_scheme(url or self._implied_url()))
        self.control_failure: str | None = keys.get("control_failure")
        self.control = None if self.control_failure else _control_reply(keys.get("control"))
        self.control_connects = (self.control and self.control.tcp_connect) or {}
        self.control_handshakes = (self.control and self.control.tls_handshake) or {}
        # The oldest control lists aliases among its addresses.
        listed = (self.control and self.control.dns.addrs) or ()
        self.control_addresses = [str(address) for each in listed if (address := parse_ip(each))]
        self.addresses = self.addresses_of(self.url.host)

    def _implied_url(self) -> str:
        if requests := self._keys.get("requests"):
            return str(min(reversed(requests), key=_depth)["request"]["url"])
        if not (self._queries or self._keys.get("tcp_connect")):
            raise ValueError("the measurement names no URL")
        connect = (self._keys.get("tcp_connect") or [{"port": 80}])[0]
        host = self._queries[0]["hostname"] if self._queries else connect["ip"]
        scheme = "https" if connect["port"] == 443 or self._keys.get("tls_handshakes") else "http"
        return f"{scheme}://{join_host_port(host, connect['port'])}/"

    def _lookups_of(self, host: str) -> list[Entry]:
        """Those by the system's resolver, or by the one that stood in for it."""
        lookups = [each for each in self._queries if _same_host(each.get("hostname"), host)]
        return [each for each in lookups if each.get("engine") not in _DIRECT_ENGINES] or lookups

    def addresses_of(self, host: str) -> list[str]:
        if parse_ip(host):
            return [host]
        found = [each for lookup in self._lookups_of(host) for each in addresses_in(lookup.get("answers"))]
        if not self._queries and host == self.url.host:
            found = [each["ip"] for each in self._keys.get("tcp_connect") or ()]
        return list(dict.fromkeys(str(parse_ip(each) or each) for each in found))

    def lookup_failure(self, host: str) -> str | None:
        """Why a host has no address. None if it has one, or if its lookup was not recorded."""
        if self.addresses_of(host):
            return None
        lookups = self._lookups_of(host)
        failures = [self._keys.get("dns_experiment_failure")] if host == self.url.host else []
        failures += sorted((each.get("failure") or NO_ANSWER for each in lookups), key=NO_ANSWER.__eq__)
        return next(filter(None, failures), None)

    def asns(self, addresses: list[str]) -> set[int]:
        """The networks that anyone places these addresses in."""
        known = list((self._keys.get("x_asns") or {}).items())
        ip_info = (self.control and self.control.ip_info) or {}
        known += [(address, info.asn) for address, info in ip_info.items() if info]
        for lookup in self._queries:
            for answer in lookup.get("answers") or ():
                known += [(address, answer.get("asn")) for address in addresses_in([answer])]
        return {asn for address, asn in known if asn and address in addresses}

    @cached_property
    def requests(self) -> list[Entry]:
        """Newest first."""
        return sorted(
            filter(self._used_own_address, self._keys.get("requests") or ()), key=_depth, reverse=True
        )

    def _used_own_address(self, request: Entry) -> bool:
        url, endpoint = self._url_of(request), request.get("address")
        if not endpoint or not self._lookups_of(url.host):
            return True
        return endpoint in (join_host_port(each, url.port) for each in self.addresses_of(url.host))

    def _url_of(self, request: Entry) -> Url:
        try:
            return Url.parse((request.get("request") or {}).get("url") or "")
        except ValueError:
            return self.url

    @cached_property
    def response(self) -> Response | None:
        """The newest request's, if it got one."""
        if self.requests and not self.lookup_failure(self.url.host):
            response = Response.of(self.requests[0])
            return response if response.code > 0 else None
        return None

    @cached_property
    def ending(self) -> Ending:
        failure: str | None = self._keys.get("http_experiment_failure")
        first = self._early_ending(self.url, False)
        if first and not self.response and len(self.requests) < 2:
            return first
        if not self.requests:
            return Ending("http" if failure else "nothing", self.url, False, failure)
        url, redirected = self._url_of(self.requests[0]), len(self.requests) > 1
        failure = self.requests[0].get("failure") or failure
        if self.response is None:
            return self._early_ending(url, redirected) or _late_ending(url, redirected, failure)
        if self.response.location is None:
            return Ending("http" if failure else "page", url, redirected, failure)
        if self.requests[0].get("failure"):
            return Ending("http", url, redirected, failure)
        try:
            url = url.follow(self.response.location)
        except ValueError:
            return Ending("http", url, redirected, BAD_LOCATION)
        failure = failure or "unknown_failure: a redirect was not followed"
        return self._early_ending(url, True) or _late_ending(url, True, failure)

    def _early_ending(self, url: Url, redirected: bool) -> Ending | None:
        """The step before HTTP that failed at every address of a hop, if one did."""
        if failure := self.lookup_failure(url.host):
            return Ending("lookup", url, redirected, failure)
        addresses = self.addresses_of(url.host)
        connects = [
            (join_host_port(each["ip"], url.port), _connect_failure(each))
            for each in self._keys.get("tcp_connect") or ()
            if each["ip"] in addresses and each["port"] == url.port
        ]
        if addresses and not connects and all(map(is_private, addresses)) and not self._dialled(url):
            return Ending("private", url, redirected, PRIVATE)
        if failures := _all_failed(connects):
            # Many probes have no IPv6, which says nothing about a site that has IPv4 too.
            routed = {each: why for each, why in failures.items() if not lacks_ipv6(each, why)} or failures
            return Ending("connect", url, redirected, next(iter(routed.values())), routed)
        handshakes = [
            (each.get("address") or "", each.get("failure"))
            for each in self._keys.get("tls_handshakes") or ()
            if url.secure and _same_host(each.get("server_name") or url.host, url.host)
        ]
        dialled = {"", *(endpoint for endpoint, _ in connects)}
        if failures := _all_failed([each for each in handshakes if each[0] in dialled]):
            return Ending("handshake", url, redirected, next(iter(failures.values())), failures)
        return None

    def _dialled(self, url: Url) -> bool:
        """Whether a request for ``url`` went out, though no connect was recorded."""
        return any(self._url_of(each) == url and each.get("failure") != PRIVATE for each in self.requests)


def lacks_ipv6(endpoint: str, failure: str) -> bool:
    return endpoint.startswith("[") and failure in _NO_ROUTE


def _late_ending(url: Url, redirected: bool, failure: str | None) -> Ending:
    if failure is None:
        return Ending("nothing", url, redirected)
    if failure == PRIVATE:
        return Ending("private", url, redirected, failure)
    return Ending("lookup" if "dns_" in failure.partition(":")[0] else "http", url, redirected, failure)


def _control_reply(control: object) -> ControlReply | None:
    if not isinstance(control, dict) or not any(control.values()):
        return None
    try:
        return msgspec.convert({"dns": {}, "http_request": {}} | _without_nulls(control), ControlReply)
    except msgspec.ValidationError:
        return None


def _without_nulls(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if value is not None}


def _depth(request: Entry) -> int:
    tags = request.get("tags") or ()
    return next((int(tag[6:]) for tag in tags if tag.startswith("depth=") and tag[6:].isdecimal()), 0)


def _same_host(recorded: str | None, host: str) -> bool:
    recorded = (recorded or "").rstrip(".")
    try:
        return (recorded.lower() if recorded.isascii() else ascii_host(recorded)) == host.rstrip(".")
    except ValueError:
        return False


def _connect_failure(entry: Entry) -> str | None:
    status = entry.get("status") or {}
    return None if status.get("success") else status.get("failure") or "unknown_error"


def _all_failed(attempts: list[tuple[str, str | None]]) -> dict[str, str]:
    failures = {endpoint: failure for endpoint, failure in attempts if failure}
    return failures if all(failure for _, failure in attempts) else {}
