"""The parts of ``test_keys`` that the verdict reads, in any of the spellings that OONI's probes use."""

from typing import Any

import msgspec
from msgspec import Struct, field

from ooniprobe_ctl.nettests.web_connectivity.messages import ControlReply

# The control's reply and a list of headers are the deepest parts that are read.
_MAX_DEPTH = 8


class Answer(Struct):
    ipv4: str = ""
    ipv6: str = ""
    asn: int = 0

    @property
    def address(self) -> str:
        return self.ipv4 or self.ipv6


class Query(Struct):
    hostname: str = ""
    engine: str = ""
    failure: str | None = None
    answers: list[Answer] = []


class ConnectStatus(Struct):
    success: bool = False
    failure: str = "unknown_error"


class TcpConnect(Struct):
    ip: str
    port: int
    status: ConnectStatus = field(default_factory=ConnectStatus)

    @property
    def failure(self) -> str | None:
        return None if self.status.success else self.status.failure


class TlsHandshake(Struct):
    address: str = ""
    server_name: str = ""
    failure: str | None = None


class Sent(Struct):
    url: str = ""


class Received(Struct):
    code: int = 0
    # The oldest probes write pairs here too.
    headers: dict[str, Any] | list[tuple[Any, Any]] = {}
    headers_list: list[tuple[Any, Any]] = []
    body: str | dict[str, str] = ""
    body_is_truncated: bool = False
    x_body_length: int | None = None


class Request(Struct):
    request: Sent = field(default_factory=Sent)
    response: Received = field(default_factory=Received)
    failure: str | None = None
    address: str = ""
    tags: list[str] = []

    @property
    def depth(self) -> int:
        """How many redirects came before it, where the probe noted that."""
        numbers = (tag.removeprefix("depth=") for tag in self.tags if tag.startswith("depth="))
        return next((int(number) for number in numbers if number.isdecimal()), 0)


class Observations(Struct):
    queries: list[Query] = []
    tcp_connect: list[TcpConnect] = []
    tls_handshakes: list[TlsHandshake] = []
    requests: list[Request] = []
    dns_experiment_failure: str | None = None
    http_experiment_failure: str | None = None
    control_failure: str | None = None
    control: ControlReply | None = None
    x_asns: dict[str, int] = {}


def read_observations(test_keys: object) -> Observations:
    """Raises ValueError, which names the key that is not in OONI's data format."""
    if not isinstance(test_keys, dict):
        raise ValueError("test_keys is not an object")
    keys = _tidied({name: test_keys.get(name) for name in Observations.__struct_fields__}, _MAX_DEPTH)
    control = keys.pop("control", None)
    # A probe that reached no control writes null, an empty object, or a reply with nothing in it.
    if "control_failure" not in keys and isinstance(control, dict) and not _is_blank(control):
        keys["control"] = {"dns": {}, "http_request": {}} | control
    return msgspec.convert(keys, Observations, strict=False)


def _tidied(value: Any, depth: int) -> Any:
    """Without nulls, nor the false and empty failures that mean the same."""
    if depth and isinstance(value, list):
        return [_tidied(each, depth - 1) for each in value]
    if depth and isinstance(value, dict):
        return {
            key: _tidied(each, depth - 1)
            for key, each in value.items()
            if each or not (each is None or str(key).endswith("failure"))
        }
    return value


def _is_blank(control: dict[str, Any]) -> bool:
    return not any(any(part.values()) if isinstance(part, dict) else part for part in control.values())
