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
# A relayed WebTransport address, the longest kind in use, has 16.
MAX_SEGMENTS = 32

_FORM = re.compile(r"(?:/[!-.0-~]+)+/?")
_PRIVATE_NAME = re.compile(r"[^.]*|.*\.(?:localhost|local|internal|invalid|test|home\.arpa)")


class Reach(IntEnum):
    NOBODY = 0
    PRIVATE = 1
    PUBLIC = 2


class Protocols(NamedTuple):
    names: frozenset[str]
    codes: frozenset[int]


_NO_PROTOCOLS = Protocols(frozenset(), frozenset())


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
_UNKNOWN = (0, None)
# /wss is the older spelling of /tls/ws, and /https of /tls/http.
_OVER_TLS = {"ws": "wss", "http": "https"}


def reach_of(text: str) -> Reach:
    """Raises Malformed. An unknown protocol passes, since peers learn new ones before routers do."""
    if not _is_within_limits(text):
        raise Malformed(
            f"an address is over the limit of {MAX_LENGTH:,} characters or {MAX_SEGMENTS} segments"
        )
    return _checked_reach(text)


def protocols_of(text: str) -> Protocols:
    """Checks no value, since one lookup may filter thousands of addresses. What is no multiaddr has none."""
    return _protocols(text) if _is_within_limits(text) else _NO_PROTOCOLS


def _is_within_limits(text: str) -> bool:
    """Judged ahead of the caches, whose size it bounds."""
    return len(text) <= MAX_LENGTH and text.count("/") <= MAX_SEGMENTS


@lru_cache(maxsize=2048)
def _checked_reach(text: str) -> Reach:
    try:
        parts = _components(text)
        for name, value in parts:
            _, check = _PROTOCOLS.get(name, _UNKNOWN)
            if check is not None:
                check(value)
    except ValueError:
        raise Malformed(f"{quoted(text)} is not a multiaddr, such as /ip4/192.0.2.1/tcp/4001") from None
    return min(_reach(*part) for part in parts)


@lru_cache(maxsize=2048)
def _protocols(text: str) -> Protocols:
    try:
        names = frozenset([name for name, _ in _components(text)])
    except ValueError:
        return _NO_PROTOCOLS
    implied = [secure for plain, secure in _OVER_TLS.items() if plain in names and "tls" in names]
    return Protocols(
        names, frozenset([_PROTOCOLS[name][0] for name in (*names, *implied) if name in _PROTOCOLS])
    )


def _components(text: str) -> list[tuple[str, str]]:
    if not _FORM.fullmatch(text):
        raise ValueError("not a path")
    parts = []
    segments = iter(text.strip("/").split("/"))
    for name in map(str.lower, segments):
        value = ""
        _, check = _PROTOCOLS.get(name, _UNKNOWN)
        if check is not None:
            value = "/".join(segments) if name == "unix" else next(segments, "")
            if not value:
                raise ValueError("no value")
        parts.append((name, value))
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
