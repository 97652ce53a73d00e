"""Hosts and URLs as people and servers write them, in the form that goes on the wire."""

import re
from dataclasses import dataclass
from urllib.parse import quote, urljoin, urlsplit

import idna

from daemonkit.addresses import is_public, join_host_port, parse_ip
from daemonkit.dialing import is_onion

MAX_URL_LENGTH = 8192

_PORTS = {"http": 80, "https": 443}
_NAME = re.compile(r"(?:[a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?")
# Resolvers read 127.1 and 0x7f000001 as addresses, though they do not look like them.
_ENDS_IN_A_NUMBER = re.compile(r"(?:^|\.)(?:\d+|0x[0-9a-f]*)\.?$")
_OTHER_SCHEME = re.compile(r"[a-zA-Z][a-zA-Z0-9+-]*:(?!\d+(?:[/?#]|$))")


def ascii_host(host: str) -> str:
    """An IP address in its usual form, or a name in lower-case ASCII. Raises ValueError."""
    if (":" in host or host[-1:].isdigit()) and (address := parse_ip(host)):
        return str(address)
    name = host.lower() if host.isascii() else _punycode(host[:1024])
    if len(name) > 253 or not _NAME.fullmatch(name) or _ENDS_IN_A_NUMBER.search(name):
        raise ValueError("the host is not a valid name or IP address")
    return name


def _punycode(host: str) -> str:
    try:
        return idna.encode(host, uts46=True).decode()
    except UnicodeError:
        # Browsers also take the symbols that only the older standard allows.
        try:
            return host.encode("idna").decode().lower()
        except UnicodeError:
            return ""


def is_private(text: str) -> bool:
    """Whether this is an IP address that the internet at large cannot reach."""
    address = parse_ip(text)
    return address is not None and not is_public(address)


def with_scheme(line: str) -> str:
    """``line`` if it is a URL, else the HTTP URL of a bare host, with any port or path."""
    line = line.strip()
    if re.match(r"[a-zA-Z][a-zA-Z0-9+.-]*://", line):
        return line
    if ":" in line and "[" not in line and parse_ip(line):
        return f"http://[{line}]/"
    if _OTHER_SCHEME.match(line):
        raise ValueError("expected a host, or a URL that starts with http:// or https://")
    return f"http://{line}" if re.search(r"[/?#]", line) else f"http://{line}/"


def host_of(line: str) -> str:
    """The host of a URL, or a bare host, in ASCII."""
    return Url.parse_direct(with_scheme(line)).host


@dataclass(frozen=True, slots=True)
class Url:
    """An HTTP or HTTPS URL, all in ASCII. ``target`` is the path with the query."""

    scheme: str
    host: str
    port: int
    target: str

    @classmethod
    def parse(cls, text: str) -> "Url":
        """Raises ValueError with the cause."""
        if len(text) > MAX_URL_LENGTH:
            raise ValueError(f"the URL is longer than the limit of {MAX_URL_LENGTH:,} characters")
        if re.search(r"[\x00-\x1f\x7f]", text):
            raise ValueError("the URL holds a control character")
        try:
            parts = urlsplit(text.strip())
            port = parts.port
            target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
            target = quote(target, safe="%/?:@!$&'()*+,;=~[]|", errors="surrogateescape")
        except ValueError:
            raise ValueError("the URL's host or port is malformed") from None
        if parts.scheme not in _PORTS:
            raise ValueError("the URL must start with http:// or https://")
        if port == 0:
            raise ValueError("the port must not be 0")
        return cls(parts.scheme, ascii_host(parts.hostname or ""), port or _PORTS[parts.scheme], target)

    @classmethod
    def parse_direct(cls, text: str) -> "Url":
        """Like `parse`, for a URL that is to be measured without Tor and may then be published."""
        url = cls.parse(text)
        if is_onion(url.host):
            raise ValueError("an onion address is reached only through Tor, so it cannot be measured")
        if "@" in urlsplit(text.strip()).netloc:
            raise ValueError("the URL holds a user name or password, which a result would give away")
        return url

    def follow(self, location: str) -> "Url":
        """Where a Location header leads. Raises ValueError."""
        # urljoin would read a scheme with no host as this very page.
        absolute = re.match(r"[a-zA-Z][a-zA-Z0-9+.-]*://", location)
        return self.parse(location if absolute else urljoin(str(self), location))

    @property
    def authority(self) -> str:
        return join_host_port(self.host, self.port).removesuffix(f":{_PORTS[self.scheme]}")

    @property
    def secure(self) -> bool:
        return self.scheme == "https"

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.target}"
