"""Takes the probe's address out of a measurement.

The addresses that the probe knows to be its own go from every field. It cannot know them all, as
behind a carrier's NAT or when the lookup is blocked, so every public address also goes from the
text in which a server may echo one: bodies, header values and unknown failures. Private addresses
stay there, since a block page that names 10.10.34.34 is evidence.
"""

import re
from base64 import b64decode, b64encode
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import Any

from daemonkit.addresses import IPAddress, parse_ip

SCRUBBED = "[scrubbed]"

_ECHO_KEYS = frozenset({"body", "headers", "headers_list"})
_PRIVATE = [
    ip_network(network)
    for network in ("0.0.0.0/32", "10.0.0.0/8", "127.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")
]
_GLOBAL_IPV6 = ip_network("2000::/3")
# Both begin with a literal, which the regex engine finds many times faster than a character class.
_IPV4_TAIL = re.compile(r"\.(?<=[0-9]\.)[0-9]{1,3}\.[0-9]{1,3}\.[0-9]{1,3}(?![0-9])")
_IPV4_HEAD = re.compile(r"(?:%[0-9A-Fa-f]{2}|(?<![0-9]))([0-9]{1,3})\Z")
_IPV6_TAIL = re.compile(r":(?<=[23][0-9A-Fa-f]{3}:)(?:[0-9A-Fa-f]{0,4}:){1,7}[0-9A-Fa-f]{0,4}")
_ESCAPED_IPV6 = re.compile(r"[23][0-9a-f]{3}(?:%3a[0-9a-f]{0,4}){2,7}", re.IGNORECASE)


class Scrubber:
    def __init__(self, own: Iterable[IPAddress]) -> None:
        addresses = [address for address in own if not address.is_loopback]
        # A host changes its IPv6 address within a /64, which names the household just as well.
        self._own_ipv6 = [
            ip_network((address, 64), strict=False) for address in addresses if address.version == 6
        ]
        spellings = {spelling for address in addresses for spelling in _spellings(address)}
        self._own_spellings = [
            (spelling, re.compile(rf"(?:(?<![0-9])|(?<=%[0-9]{{2}})){re.escape(spelling)}(?![0-9])"))
            for spelling in spellings
        ]

    def scrub(self, value: Any, echoed: bool = False) -> Any:
        """A copy of a JSON value. ``echoed`` says that a server wrote it."""
        if isinstance(value, str):
            return self._text(value, echoed or value.startswith("unknown_failure"))
        if isinstance(value, bytes):
            return self._bytes(value, echoed)
        if isinstance(value, list | tuple):
            return [self.scrub(item, echoed) for item in value]
        if not isinstance(value, dict):
            return value
        if value.get("format") == "base64" and isinstance(value.get("data"), str):
            return {**value, "data": self._base64(value["data"], echoed)}
        return {
            self.scrub(key, echoed): self.scrub(item, echoed or key in _ECHO_KEYS)
            for key, item in value.items()
        }

    def _base64(self, data: str, echoed: bool) -> str:
        try:
            return b64encode(self._bytes(b64decode(data), echoed)).decode()
        except ValueError:
            return self._text(data, echoed)

    def _bytes(self, data: bytes, echoed: bool) -> bytes:
        return self._text(data.decode("latin-1"), echoed).encode("latin-1")

    def _text(self, text: str, echoed: bool) -> str:
        if echoed or self._own_ipv6:
            text = _without(text, self._ipv6_spans(text, echoed))
        for spelling, pattern in self._own_spellings:
            if spelling in text:
                text = pattern.sub(SCRUBBED, text)
        if echoed:
            text = _without(text, _public_ipv4_spans(text))
        return text

    def _ipv6_spans(self, text: str, echoed: bool) -> list[tuple[int, int]]:
        spans = [(found.start() - 4, found.end()) for found in _IPV6_TAIL.finditer(text)]
        if "%3A" in text or "%3a" in text:
            spans += [found.span() for found in _ESCAPED_IPV6.finditer(text)]
        networks = [_GLOBAL_IPV6] if echoed else self._own_ipv6
        chosen = []
        for start, end in sorted(spans):
            candidate = text[start:end].lower().replace("%3a", ":")
            # A port or a stray colon may follow the address.
            address = parse_ip(candidate) or parse_ip(candidate.rpartition(":")[0])
            if address is not None and any(address in network for network in networks):
                chosen.append((start, end))
        return chosen


def _spellings(address: IPv4Address | IPv6Address) -> list[str]:
    """Providers put the address into host names, forwards or backwards, with dots or hyphens."""
    if isinstance(address, IPv6Address):
        return [str(address), address.exploded, str(address).replace(":", "-")]
    parts = str(address).split(".")
    return [joint.join(order) for joint in ".-" for order in (parts, parts[::-1])]


def _public_ipv4_spans(text: str) -> list[tuple[int, int]]:
    spans = []
    for tail in _IPV4_TAIL.finditer(text):
        if head := _IPV4_HEAD.search(text, max(0, tail.start() - 6), tail.start()):
            address = parse_ip(head[1] + tail[0])
            if address is not None and not any(address in network for network in _PRIVATE):
                spans.append((head.start(1), tail.end()))
    return spans


def _without(text: str, spans: list[tuple[int, int]]) -> str:
    kept, position = [], 0
    for start, end in spans:
        kept.append(text[position:start])
        position = end
    return SCRUBBED.join([*kept, text[position:]])
