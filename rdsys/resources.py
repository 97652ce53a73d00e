"""What the backend hands out: bridges, and links to Tor Browser."""

from typing import ClassVar

from msgspec import Struct

from daemonkit.addresses import join_host_port

__all__ = ["Bridge", "Flags", "Link", "Location", "Resource", "Version"]

VANILLA = "vanilla"
TBLINK = "tblink"


# These hold only strings, numbers and each other, so the garbage collector need not visit them.
class Flags(Struct, frozen=True, gc=False):
    fast: bool = False
    stable: bool = False
    running: bool = False
    valid: bool = False


class Location(Struct, frozen=True, gc=False):
    country: str = ""
    asn: int = 0


class Bridge(Struct, frozen=True, gc=False):
    """One way into a bridge: one of its transports, or its plain port if ``type`` is ``vanilla``."""

    type: str
    address: str
    port: int
    fingerprint: str
    # As a bridge line has them: ``key=value`` words, in sorted order.
    arguments: str = ""
    # A vanilla bridge's further addresses, each with its port.
    or_addresses: tuple[tuple[str, int], ...] = ()
    # The pool that its operator asked for, or "" for any.
    distribution: str = ""
    flags: Flags = Flags()
    # Lower-case country codes, in sorted order.
    blocked_in: tuple[str, ...] = ()
    protocol: str = "tcp"
    location: Location | None = None
    # In seconds since the epoch. Only the deployed dialect carries it.
    last_passed: int | None = None

    @property
    def params(self) -> dict[str, str]:
        return dict([word.split("=", 1) for word in self.arguments.split()])

    @property
    def line(self) -> str:
        """What a user pastes into Tor Browser."""
        line = f"{join_host_port(self.address, self.port)} {self.fingerprint}"
        return line if self.type == VANILLA else f"{self.type} {line} {self.arguments}".rstrip()

    @property
    def identity(self) -> str:
        """What a diff matches it by. A vanilla bridge that moves is still the same resource."""
        return f"{VANILLA} {self.fingerprint}" if self.type == VANILLA else self.line


class Version(Struct, frozen=True, gc=False):
    major: int = 0
    minor: int = 0
    patch: int = 0


class Link(Struct, frozen=True, gc=False):
    """Where to download Tor Browser."""

    type: ClassVar[str] = TBLINK

    link: str
    platform: str = ""
    version: Version = Version()
    provider: str = ""
    file_name: str = ""
    sig_link: str = ""
    # Links with the same number replace each other.
    custom_oid: int | None = None
    # How long it lasts, in nanoseconds.
    custom_expiry: int | None = None
    blocked_in: tuple[str, ...] = ()
    location: Location | None = None

    @property
    def identity(self) -> str:
        return f"{TBLINK} {self.link}" if self.custom_oid is None else f"{TBLINK}#{self.custom_oid}"


Resource = Bridge | Link
