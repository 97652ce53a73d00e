"""Who sent a request, given the reverse proxies in front of us."""

import re

from twisted.internet.address import UNIXAddress
from twisted.logger import Logger

from daemonkit.addresses import parse_ip
from daemonkit.web.request import Request

_log = Logger()
_FORWARDING_HEADERS = (b"x-forwarded-for", b"forwarded", b"x-real-ip", b"x-forwarded-host", b"via")
_FORWARDED_FOR = re.compile(rb'(?:^|;)\s*for="?([^";]*)', re.IGNORECASE)


class OnionVisitor(UNIXAddress):
    """The address of a connection that tor made for a visitor to our onion service."""


class Peers:
    def __init__(self, trusted_hops: int = 0) -> None:
        self._trusted_hops = trusted_hops
        self._warned = False

    def address(self, request: Request) -> str | None:
        """The sender's IP address. None for an onion or Unix socket, or if a proxy withheld it."""
        peer = request.getClientAddress()
        listed = request.getHeader(b"x-forwarded-for")
        standard = None if listed else request.getHeader(b"forwarded")
        if (listed or standard) and not isinstance(peer, OnionVisitor):
            hops = (listed or standard or b"").split(b",")
            if not self._trusted_hops:
                self._warn_once()
            elif len(hops) >= self._trusted_hops:
                return _hop_address(hops[-self._trusted_hops], standard=not listed)
        host: str | None = getattr(peer, "host", None)
        # A dual-stack socket reports IPv4 peers in the mapped form.
        return host[7:] if host and host.startswith("::ffff:") and "." in host else host

    def is_local(self, request: Request) -> bool:
        """Whether it came straight from this machine: not by onion, and through no proxy."""
        peer = request.getClientAddress()
        if self._trusted_hops or isinstance(peer, OnionVisitor):
            return False
        for name in _FORWARDING_HEADERS:
            if request.getHeader(name) is not None:
                return False
        host: str | None = getattr(peer, "host", None)
        if host is None:
            return isinstance(peer, UNIXAddress)
        return host.startswith(("127.", "::ffff:127.")) or host == "::1"

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned = True
            _log.warn("Ignoring a forwarding header. Behind a reverse proxy, set --trusted-hops.")


def _hop_address(hop: bytes, *, standard: bool) -> str | None:
    if standard:
        found = _FORWARDED_FOR.search(hop)
        hop = found[1] if found else b""
    text = hop.strip().decode("latin-1")
    if text.startswith("["):
        text = text.partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    address = parse_ip(text)
    return None if address is None else str(address)
