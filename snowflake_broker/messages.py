"""The wire formats, from the 2020 specification's to today's."""

import re
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct, field
from msgspec.json import Decoder

from daemonkit.errors import HttpError

Nat = Literal["restricted", "unrestricted", "unknown", "strict", "moderate", "open"]
NAT_TYPES: tuple[Nat, ...] = get_args(Nat)
PROXY_TYPES = ("standalone", "badge", "webext", "mobile", "iptproxy", "bloco")
DEFAULT_FINGERPRINT = "2B280B23E1107BB62ABFC40DDCC8824814F80A72"
MAX_BODY_BYTES = 100_000
CLIENT_VERSION = b"1.0\n"

CLIENT_MATCH = "client match"
NO_MATCH = "no match"
INCORRECT_PATTERN = "incorrect relay pattern"
TOO_SOON = "polled too soon"
SUCCESS = "success"
CLIENT_GONE = "client gone"
NO_PROXIES = "no snowflake proxies currently available"
TIMED_OUT = "timed out waiting for answer!"
UNKNOWN_BRIDGE = "bridge with requested fingerprint is unknown to the broker"

Sid = Annotated[str, Meta(min_length=1, max_length=256)]
_Message = TypeVar("_Message", bound=Struct)
_UNDECODABLE = (msgspec.DecodeError, UnicodeError, RecursionError)
_USUAL_VERSIONS = frozenset(["1.0", "1.1", "1.2", "1.3"])
_SPECIFICATION_VERSIONS = frozenset(["1", "1.0", "1.1"])
_MAJOR_VERSION_1 = re.compile(r"1(\..*)?")

encode = msgspec.json.Encoder().encode


class Malformed(HttpError):
    def __init__(self, cause: str) -> None:
        super().__init__(400, cause[:200])


class Description(Struct, gc=False):
    """A WebRTC session description. Most messages carry its JSON inside a string."""

    type: str
    sdp: str


class ClientRequest(Struct, gc=False, forbid_unknown_fields=True):
    offer: str
    nat: Nat = "unknown"
    fingerprint: str = DEFAULT_FINGERPRINT


class ClientReply(Struct, gc=False, omit_defaults=True):
    answer: str | None = None
    error: str | None = None


class Poll(Struct, gc=False, forbid_unknown_fields=True, omit_defaults=True, rename="pascal"):
    sid: Sid
    version: str | float
    type: str = "unknown"
    nat: Nat = field(default="unknown", name="NAT")
    clients: int = 0
    accepted_relay_pattern: Annotated[str, Meta(max_length=256)] | None = None


class PollReply(Struct, gc=False, omit_defaults=True, rename="pascal"):
    status: str
    offer: str | None = None
    nat: str | None = field(default=None, name="NAT")
    relay_url: str | None = field(default=None, name="RelayURL")
    next_poll: int | None = None
    # The specification shows the offer's two fields with no key around them.
    type: str | None = field(default=None, name="type")
    sdp: str | None = field(default=None, name="sdp")


class Answer(Struct, gc=False, forbid_unknown_fields=True, rename="pascal"):
    sid: Sid
    version: str | float
    answer: str | Description


class AnswerReply(Struct, gc=False, rename="pascal"):
    status: str


_decode_description = Decoder(Description).decode
_decode_client_request = Decoder(ClientRequest).decode
_decode_poll = Decoder(Poll).decode
_decode_answer = Decoder(Answer).decode


def read_description(text: str | bytes, role: str) -> Description:
    try:
        return _decode_description(text)
    except _UNDECODABLE as error:
        raise Malformed(f"the {role} must be JSON with the strings type and sdp: {_cause(error)}") from None


def read_client_request(body: bytes) -> ClientRequest:
    """Today's form: a version line, and JSON."""
    if not body.startswith((CLIENT_VERSION, b"1.0\r\n")):
        raise Malformed("unsupported message version")
    try:
        request = _decode_client_request(body[4:])
    except _UNDECODABLE:
        request = _read_tolerantly(body[4:], ClientRequest)
    read_description(request.offer, "offer")
    request.fingerprint = request.fingerprint or DEFAULT_FINGERPRINT
    return request


def read_bare_offer(body: bytes, nat_header: bytes | None, *, plain: bool) -> ClientRequest:
    """The older forms, whose body is the offer's JSON or, if ``plain``, its SDP."""
    nat: Any = (nat_header or b"unknown").decode("latin-1").lower()
    if nat not in NAT_TYPES:
        raise Malformed(f"Snowflake-NAT-Type must be one of {', '.join(NAT_TYPES)}")
    try:
        text = body.decode()
    except UnicodeDecodeError:
        raise Malformed("the offer is not UTF-8") from None
    offer = Description("offer", text) if plain else read_description(text, "offer")
    return ClientRequest(encode(offer).decode() if plain else text, nat)


def read_poll(body: bytes) -> Poll:
    try:
        poll = _decode_poll(body)
    except _UNDECODABLE:
        poll = _read_tolerantly(body, Poll)
    if poll.version not in _USUAL_VERSIONS:
        poll.version = _checked_version(poll.version)
    if poll.type not in PROXY_TYPES:
        poll.type = "unknown"
    return poll


def read_answer(body: bytes) -> tuple[str, str]:
    """The proxy's session id, and its answer as a string."""
    try:
        message = _decode_answer(body)
    except _UNDECODABLE:
        message = _read_tolerantly(body, Answer)
    if message.version not in _USUAL_VERSIONS:
        _checked_version(message.version)
    if isinstance(message.answer, str):
        read_description(message.answer, "answer")
        return message.sid, message.answer
    return message.sid, encode(message.answer).decode()


def follows_specification(version: str | float) -> bool:
    """Whether a poll of this version may come from a proxy that knows only the 2020 specification."""
    return version in _SPECIFICATION_VERSIONS


def _checked_version(version: str | float) -> str:
    if not _MAJOR_VERSION_1.fullmatch(text := str(version)):
        raise Malformed("Version must have the major version 1")
    return text if text in _SPECIFICATION_VERSIONS else "1.3"


def _read_tolerantly(body: bytes, kind: type[_Message]) -> _Message:
    """As Go reads JSON: keys match in any letter case, and nulls and unknown keys are ignored."""
    names = {name.lower(): name for name in kind.__struct_encode_fields__}
    try:
        sent = msgspec.json.decode(body, type=dict[str, Any])
        fields = {names[key.lower()]: value for key, value in sent.items() if key.lower() in names}
        if isinstance(nat := fields.get(names.get("nat", "")), str):
            fields[names["nat"]] = nat.lower() or None
        return msgspec.convert({name: value for name, value in fields.items() if value is not None}, kind)
    except _UNDECODABLE as error:
        raise Malformed(f"malformed message: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    return "it is not UTF-8" if isinstance(error, UnicodeError) else str(error)
