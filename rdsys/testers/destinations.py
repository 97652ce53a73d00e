"""Where testing a bridge line would connect. Anyone can publish a bridge that points at our own network."""

from ipaddress import ip_network
from typing import Any
from urllib.parse import urlsplit

from twisted.internet.error import DNSLookupError

from daemonkit.addresses import IPAddress, is_public, parse_ip, split_host_port
from daemonkit.dialing import is_onion, resolve

MAX_HOSTS = 8

_SAMPLE_NETWORKS = [
    ip_network(network) for network in ("192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32")
]
# These ignore the line's address, and connect to the hosts that its arguments name.
_WEB_TRANSPORTS = ("meek_lite", "webtunnel")
_HOST_ARGUMENTS = ("url", "addr", "front", "fronts")


def hosts_of(line: str) -> list[str]:
    """Empty if they cannot be told, as for snowflake, which connects wherever a broker says."""
    words = line.split()
    # Tor and the transports would read these otherwise than we do.
    if not words or any(character in line for character in '\\"'):
        return []
    transport = "vanilla" if ":" in words[0] else words.pop(0).lower()
    try:
        if transport in _WEB_TRANSPORTS:
            return _named_hosts(words)
        address = parse_ip(split_host_port(words[0])[0])
    except (IndexError, ValueError):
        return []
    return [] if address is None or transport == "snowflake" else [str(address)]


def _named_hosts(words: list[str]) -> list[str]:
    hosts = []
    for name, _, value in (word.partition("=") for word in words):
        if name.lower() in _HOST_ARGUMENTS:
            places = [value] if name.lower() == "url" else [f"//{each}" for each in value.split(",")]
            hosts += [urlsplit(place).hostname or "" for place in places]
    return hosts if all(hosts) and len(hosts) <= MAX_HOSTS else []


async def may_dial(reactor: Any, line: str, *, allow_private: bool) -> bool:
    hosts = hosts_of(line)
    if not hosts or any(map(is_onion, hosts)):
        return False
    for host in hosts:
        try:
            addresses = await resolve(reactor, host)
        except (DNSLookupError, UnicodeError):
            # The transport will find the same, and the bridge will rightly fail.
            continue
        if any(_is_sample(address) or not (allow_private or is_public(address)) for address in addresses):
            return False
    return True


def _is_sample(address: IPAddress) -> bool:
    return any(address in network for network in _SAMPLE_NETWORKS)
