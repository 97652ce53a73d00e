"""The parts of a bridge line, as the authority's files and posts both write them.

Each function raises ValueError with a message that never repeats its input, which may be secret.
"""

import re
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

MAX_ARGUMENTS_CHARACTERS = 4096
# These transports find their way by a URL or a broker, and ignore the address.
DUMMY_ADDRESS_TYPES = frozenset({"meek", "meek_lite", "snowflake", "webtunnel"})

TYPE_NAME = re.compile(r"[a-z_][a-z0-9_-]{0,63}")
_FINGERPRINT = re.compile(r"[0-9A-F]{40}")
_ARGUMENTS = re.compile(r"(?:[!-<>-~]++=[!-~]*+(?: |\Z))*+")
_COUNTRY = re.compile(r"[a-z]{2}")
_PRIVATE = re.compile(
    r"(?:0|10|127|169\.254|172\.(?:1[6-9]|2\d|3[01])|192\.168|100\.(?:6[4-9]|[7-9]\d|1[01]\d|12[0-7])"
    r"|22[4-9]|2[3-5]\d)\.|::|f[cdf]\w\w:|fe[89a-f]\w:"
)


def parse_address(text: str) -> str:
    """An IP address in its usual form. The ipaddress module would take most of a load's time."""
    try:
        if ":" not in text:
            inet_pton(AF_INET, text)
            return text
        address = inet_ntop(AF_INET6, inet_pton(AF_INET6, text.strip("[]")))
    except (OSError, ValueError):
        raise ValueError("the address is not an IP address") from None
    return address.removeprefix("::ffff:") if "." in address else address


def parse_port(text: str) -> int:
    if text.isascii() and text.isdigit() and len(text) <= 5 and 0 < (port := int(text)) < 65536:
        return port
    raise ValueError("the port is not a number from 1 to 65535")


def parse_endpoint(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if ":" in host and not host.endswith("]"):
        raise ValueError("expected ADDRESS:PORT, with an IPv6 address in brackets")
    return parse_address(host), parse_port(port)


def is_private(address: str) -> bool:
    """Whether a parsed address is local, loopback, link-local, multicast or unspecified.

    The ranges for documentation pass, as they do in the Go backend, so that samples can use them.
    """
    return _PRIVATE.match(address) is not None


def parse_fingerprint(text: str) -> str:
    fingerprint = "".join(text.split()).upper().removeprefix("$")
    if not _FINGERPRINT.fullmatch(fingerprint):
        raise ValueError("a fingerprint is 40 hexadecimal digits")
    return fingerprint


def parse_country(text: str) -> str:
    country = text.strip().lower()
    if not _COUNTRY.fullmatch(country):
        raise ValueError("a country code is two letters")
    return country


def join_arguments(pairs: list[str]) -> str:
    """A transport's ``key=value`` pairs, as `rdsys.resources.Bridge.arguments` holds them."""
    arguments = " ".join(sorted(pairs))
    if len(arguments) > MAX_ARGUMENTS_CHARACTERS:
        raise ValueError(f"the arguments are longer than {MAX_ARGUMENTS_CHARACTERS} characters")
    # A space or a line break would add words or lines to a user's torrc.
    if pairs and not (
        arguments.count(" ") == len(pairs) - 1 and all(pairs) and _ARGUMENTS.fullmatch(arguments)
    ):
        raise ValueError("each argument must be key=value, in printable ASCII with no spaces")
    if len({pair.partition("=")[0] for pair in pairs}) < len(pairs):
        raise ValueError("an argument's key is repeated")
    return arguments
