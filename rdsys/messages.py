"""Resources on the wire. Either dialect can be written, and one reader takes both."""

import time
from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct, field

from daemonkit.addresses import join_host_port
from rdsys import syntax
from rdsys.resources import TBLINK, VANILLA, Bridge, Flags, Link, Location, Resource, Version

Dialect = Literal["documented", "deployed"]
DIALECT_HEADER = "rdsys-dialect"
# A client that sends this header gets it back, and a newline whenever the stream has been quiet.
HEARTBEAT_HEADER = "rdsys-heartbeat"
HEARTBEAT_SECONDS = 20

_NEVER = "0001-01-01T00:00:00Z"
_LINK_FIELDS = (
    "platform",
    "version",
    "provider",
    "file_name",
    "link",
    "sig_link",
    "custom_oid",
    "custom_expiry",
)
_Decoded = TypeVar("_Decoded")
_Name = Annotated[str, Meta(max_length=64, pattern=r"^[ -~]*\Z")]
_Text = Annotated[str, Meta(max_length=4096, pattern=r"^[^\x00-\x1f\x7f]*\Z")]
_Port = Annotated[int, Meta(ge=1, le=65535)]


class ResourceRequest(Struct, omit_defaults=True):
    request_origin: str
    resource_types: list[str] | None = None
    # The specification's schema spells it so.
    resouce_types: list[str] | None = None


class RawDiff(Struct):
    new: dict[str, list[Raw] | None] | None = None
    changed: dict[str, list[Raw] | None] | None = None
    gone: dict[str, list[Raw] | None] | None = None
    full_update: bool | None = None


class Pool(Struct):
    """The deployed dialect's reply to ``GET /resources``."""

    working: list[Raw] | None
    not_working: list[Raw] | None = None


class TargetReport(Struct):
    bridge_line: str
    country: str
    reachable: bool
    control_reachable: bool


def decode_json(data: bytes | Raw, shape: type[_Decoded]) -> _Decoded:
    """Raises ValueError, with a message that names the place of the fault but not its content."""
    try:
        return msgspec.json.decode(data, type=shape)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    except UnicodeError:
        raise ValueError("the JSON is not UTF-8") from None
    except msgspec.MsgspecError as error:
        raise ValueError(str(error)) from None


def encode_resources(resources: Iterable[Resource], dialect: Dialect) -> bytes:
    """A JSON list, which never holds a carriage return."""
    deployed = dialect == "deployed"
    return msgspec.json.encode([_as_object(resource, deployed) for resource in resources])


def _as_object(resource: Resource, deployed: bool) -> dict[str, Any]:
    place = resource.location
    encoded: dict[str, Any] = {"type": resource.type, "blocked_in": dict.fromkeys(resource.blocked_in, True)}
    if deployed:
        passed = resource.last_passed if isinstance(resource, Bridge) else None
        encoded["Location"] = place and {"CountryCode": place.country, "ASN": place.asn}
        encoded["test_result"] = {"last_passed": rfc3339(passed) if passed else _NEVER}
    else:
        encoded["location"] = encoded["Location"] = place and {"countrycode": place.country, "asn": place.asn}
    if isinstance(resource, Link):
        return encoded | {name: getattr(resource, name) for name in _LINK_FIELDS}
    encoded["protocol"] = resource.protocol
    encoded["address"] = resource.address
    encoded["port"] = resource.port
    encoded["fingerprint"] = resource.fingerprint
    encoded["or-addresses"] = _or_addresses(resource, deployed) if resource.type == VANILLA else None
    encoded["distribution"] = resource.distribution
    encoded["flags"] = resource.flags
    if resource.arguments:
        encoded["params"] = resource.params
    return encoded


def _or_addresses(bridge: Bridge, deployed: bool) -> list[Any]:
    if not deployed:
        return [join_host_port(address, port) for address, port in bridge.or_addresses]
    # The Go backend lists the main address too, after the others.
    return [
        {"ip-version": 6 if ":" in address else 4, "port": port, "address": address}
        for address, port in (*bridge.or_addresses, (bridge.address, bridge.port))
    ]


def rfc3339(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


class _Typed(Struct):
    type: str


class _Place(Struct):
    countrycode: _Name = ""
    asn: Annotated[int, Meta(ge=0, lt=2**32)] = 0
    CountryCode: _Name = ""
    ASN: Annotated[int, Meta(ge=0, lt=2**32)] = 0


class _OrAddress(Struct):
    address: str
    port: _Port


class _TestResult(Struct):
    last_passed: datetime | None = None


class _Common(Struct, kw_only=True):
    blocked_in: Annotated[dict[_Name, bool], Meta(max_length=512)] | None = None
    location: _Place | None = None
    go_location: _Place | None = field(default=None, name="Location")

    def countries(self) -> tuple[str, ...]:
        return tuple(sorted({code.lower() for code, blocked in (self.blocked_in or {}).items() if blocked}))

    def place(self) -> Location | None:
        place = self.location or self.go_location
        return Location(place.countrycode or place.CountryCode, place.asn or place.ASN) if place else None


class _Bridge(_Common):
    address: str
    port: _Port
    fingerprint: str
    protocol: _Name | None = None
    or_addresses: Annotated[list[str | _OrAddress], Meta(max_length=16)] | None = field(
        default=None, name="or-addresses"
    )
    distribution: _Name | None = None
    flags: Flags | None = None
    params: dict[str, str] | None = None
    test_result: _TestResult | None = None

    def resource(self, kind: str) -> Bridge:
        main = syntax.parse_address(self.address), self.port
        others = (
            syntax.parse_endpoint(other)
            if isinstance(other, str)
            else (syntax.parse_address(other.address), other.port)
            for other in self.or_addresses or ()
        )
        params = self.params or {}
        if any("=" in key for key in params):
            raise ValueError("a key in `params` holds an equals sign")
        passed = self.test_result and self.test_result.last_passed
        return Bridge(
            kind,
            *main,
            syntax.parse_fingerprint(self.fingerprint),
            ""
            if kind == VANILLA
            else syntax.join_arguments([f"{key}={value}" for key, value in params.items()]),
            tuple(other for other in others if other != main) if kind == VANILLA else (),
            (self.distribution or "").lower(),
            self.flags or Flags(),
            self.countries(),
            self.protocol or "tcp",
            self.place(),
            int(passed.timestamp()) if passed and 1970 < passed.year < 9999 else None,
        )


class _Link(_Common):
    link: _Text
    platform: _Text = ""
    version: Version = Version()
    provider: _Text = ""
    file_name: _Text = ""
    sig_link: _Text = ""
    custom_oid: Annotated[int, Meta(ge=0)] | None = None
    custom_expiry: Annotated[int, Meta(gt=0, le=2**63 - 1)] | None = None

    def resource(self) -> Link:
        if not self.link:
            raise ValueError("`link` is empty")
        if (self.custom_oid or 0) >= 2**64:
            raise ValueError("`custom_oid` does not fit in 64 bits")
        if not all(0 <= part < 2**31 for part in msgspec.structs.astuple(self.version)):
            raise ValueError("a part of `version` is out of range")
        fields = {name: getattr(self, name) for name in _LINK_FIELDS}
        return Link(**fields, blocked_in=self.countries(), location=self.place())


def decode_resource(data: bytes | Raw) -> Resource:
    """One resource in either dialect. Raises ValueError."""
    kind = decode_json(data, _Typed).type
    if kind == TBLINK:
        return decode_json(data, _Link).resource()
    if not syntax.TYPE_NAME.fullmatch(kind):
        raise ValueError("`type` is not the name of a type")
    return decode_json(data, _Bridge).resource(kind)


def decode_resources(data: bytes) -> list[Resource]:
    """A JSON list of resources, all of which must be valid. Raises ValueError."""
    resources = []
    for index, item in enumerate(decode_json(data, list[Raw])):
        try:
            resources.append(decode_resource(item))
        except ValueError as error:
            raise ValueError(f"resource {index}: {error}") from None
    return resources
