"""What a probe and a control say to each other. Go writes an empty map or list as null."""

from typing import Any

from msgspec import Struct, field

# The bits of `AddressInfo.flags`.
FROM_PROBE, FROM_CONTROL, BOGON, VALID_FOR_DOMAIN = 1, 2, 4, 8


class ControlRequest(Struct):
    http_request: str
    http_request_headers: dict[str, list[str]] | None = None
    tcp_connect: list[str] | None = None


class Lookup(Struct):
    failure: str | None = None
    addrs: list[str] | None = None


class Connect(Struct):
    status: bool | None = None
    failure: str | None = None

    @property
    def succeeded(self) -> bool:
        return not self.failure and self.status is not False


class Handshake(Connect):
    server_name: str | None = None


class Page(Struct):
    failure: str | None = None
    status_code: int | None = -1
    body_length: int | None = -1
    title: str | None = ""
    headers: dict[str, Any] | None = field(default_factory=dict)

    @property
    def answered(self) -> bool:
        return (self.status_code or 0) > 0

    @property
    def succeeded(self) -> bool:
        return self.answered and not self.failure


class AddressInfo(Struct):
    asn: int | None = 0
    flags: int | None = 0


class ControlReply(Struct):
    dns: Lookup
    http_request: Page
    tcp_connect: dict[str, Connect] | None = None
    tls_handshake: dict[str, Handshake] | None = None
    ip_info: dict[str, AddressInfo | None] | None = None
