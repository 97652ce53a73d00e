"""IP addresses and URLs as peers and operators write them."""

from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address
from urllib.parse import SplitResult, urlsplit

IPAddress = IPv4Address | IPv6Address

_NAT64 = IPv6Network("64:ff9b::/96")
_GLOBAL_UNICAST = IPv6Network("2000::/3")


def parse_ip(text: str) -> IPAddress | None:
    """The address in ``text``, or None. An IPv4-mapped address counts as its IPv4 self."""
    try:
        address = ip_address(text.strip("[]").partition("%")[0])
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def final_destination(address: IPAddress) -> IPAddress:
    """A gateway carries a NAT64 or 6to4 address on to the IPv4 address inside it."""
    if not isinstance(address, IPv6Address):
        return address
    return IPv4Address(address.packed[12:]) if address in _NAT64 else address.sixtofour or address


def is_public(address: IPAddress) -> bool:
    """Whether the whole internet can route to this one host."""
    address = final_destination(address)
    if isinstance(address, IPv6Address) and address not in _GLOBAL_UNICAST:
        return False
    return address.is_global and not address.is_multicast


def split_host_port(text: str) -> tuple[str, int]:
    """Split ``HOST:PORT`` or ``[IPV6]:PORT``. The host may be empty. Raises ValueError."""
    host, colon, port = text.strip().rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise ValueError("expected HOST:PORT, with a port up to 65535")
    if host.startswith("[") and host.endswith("]"):
        return host[1:-1], int(port)
    if ":" in host:
        raise ValueError("an IPv6 address needs brackets, as in [::1]:80")
    return host, int(port)


def split_url(text: str, schemes: tuple[str, ...] = ("http", "https")) -> SplitResult | None:
    """None unless ``text`` has one of these schemes, a host, and a port that could be dialled."""
    try:
        parts = urlsplit(text)
        return parts if parts.scheme in schemes and parts.hostname and parts.port != 0 else None
    except ValueError:
        return None


def join_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
