"""As much of a multiaddr as a router needs: its protocols, and whom it can be of use to."""

import re
from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from daemonkit.addresses import is_public, parse_ip
from daemonkit.errors import quoted
from routing.ipfs.errors import Malformed
from routing.ipfs.identifiers import parse_peer_id

MAX_LENGTH = 1024

_FORM = re.compile(r"(?:/[!-.0-~]+)+/?")
_PRIVATE_NAME = re.compile(r"[^.]*|.*\.(?:localhost|local|internal|invalid|test|home\.arpa)")


class Reach(IntEnum):
    NOBODY = 0
    PRIVATE = 1
    PUBLIC = 2


class Multiaddr(NamedTuple):
    names: frozenset[str]
    codes: frozenset[int]
    reach: Reach


def _port(text: str) -> None:
    if not (text.isdigit() and int(text) < 65536):
        raise ValueError("not a port")


# Multicodec's codes. A protocol that takes a value has a check, which raises ValueError.
_PROTOCOLS: dict[str, tuple[int, Callable[[str], object] | None]] = {
    "ip4": (4, IPv4Address),
    "tcp": (6, _port),
    "dccp": (33, _port),
    "ip6": (41, IPv6Address),
    "ip6zone": (42, str),
    "ipcidr": (43, int),
    "dns": (53, str),
    "dns4": (54, str),
    "dns6": (55, str),
    "dnsaddr": (56, str),
    "sctp": (132, _port),
    "udp": (273, _port),
    "p2p-webrtc-star": (275, None),
    "p2p-webrtc-direct": (276, None),
    "p2p-stardust": (277, None),
    "webrtc-direct": (280, None),
    "webrtc": (281, None),
    "p2p-circuit": (290, None),
    "udt": (301, None),
    "utp": (302, None),
    "unix": (400, str),
    "p2p": (421, parse_peer_id),
    "ipfs": (421, parse_peer_id),
    "https": (443, None),
    "onion": (444, str),
    "onion3": (445, str),
    "garlic64": (446, str),
    "garlic32": (447, str),
    "tls": (448, None),
    "sni": (449, str),
    "noise": (454, None),
    "quic": (460, None),
    "quic-v1": (461, None),
    "webtransport": (465, None),
    "certhash": (466, str),
    "ws": (477, None),
    "wss": (478, None),
    "p2p-websocket-star": (479, None),
    "http": (480, None),
    "http-path": (481, str),
    "memory": (777, str),
}
# /wss is the older spelling of /tls/ws, and /https of /tls/http.
_OVER_TLS = {"ws": "wss", "http": "https"}


def parse(text: str) -> Multiaddr:
    """A protocol that we do not know passes, since peers learn new ones before routers do."""
    if len(text) > MAX_LENGTH:
        raise Malformed(f"an address is longer than the limit of {MAX_LENGTH:,} characters")
    return _parse(text)


def parse_if_valid(text: str) -> Multiaddr | None:
    try:
        return parse(text)
    except Malformed:
        return None


@lru_cache(maxsize=4096)
def _parse(text: str) -> Multiaddr:
    try:
        parts = _components(text)
    except ValueError:
        raise Malformed(f"{quoted(text)} is not a multiaddr, such as /ip4/192.0.2.1/tcp/4001") from None
    names = {name for name, _ in parts}
    implied = {secure for plain, secure in _OVER_TLS.items() if plain in names and "tls" in names}
    codes = {_PROTOCOLS[name][0] for name in (names & _PROTOCOLS.keys()) | implied}
    return Multiaddr(frozenset(names), frozenset(codes), min(_reach(*part) for part in parts))


def _components(text: str) -> list[tuple[str, str]]:
    if not _FORM.fullmatch(text):
        raise ValueError("not a path")
    parts = []
    segments = iter(text.strip("/").split("/"))
    for name in segments:
        value = ""
        _, check = _PROTOCOLS.get(name, (0, None))
        if check is not None:
            value = "/".join(segments) if name == "unix" else next(segments, "")
            if not value:
                raise ValueError("no value")
            check(value)
        parts.append((name.lower(), value))
    return parts


def _reach(name: str, value: str) -> Reach:
    if name in ("unix", "memory"):
        return Reach.PRIVATE
    if not name.startswith(("ip4", "ip6", "dns")) or name == "ip6zone":
        return Reach.PUBLIC
    address = parse_ip(value)
    if address is None:
        return Reach.PRIVATE if _PRIVATE_NAME.fullmatch(value.lower().rstrip(".")) else Reach.PUBLIC
    if address.is_unspecified:
        return Reach.NOBODY
    return Reach.PUBLIC if is_public(address) else Reach.PRIVATE
