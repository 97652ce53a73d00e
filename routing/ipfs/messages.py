"""The JSON that routers and their clients exchange."""

import re
from array import array
from itertools import accumulate
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Raw, Struct

from routing.ipfs.errors import Malformed

NDJSON = "application/x-ndjson"
MAX_DEPTH = 32
MAX_KEYS = 100
MAX_PROVIDERS = 1000
MAX_ADDRESSES = 100

# An object whose values stay as they were written, so that unknown ones pass through intact.
Fields = dict[str, Raw]

_Message = TypeVar("_Message")
_Keys = Annotated[list[str], Meta(max_length=MAX_KEYS)]
_Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_BRACKETS_TO_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))


class WriteRequest(Struct):
    Providers: Annotated[list[Raw], Meta(max_length=MAX_PROVIDERS)]
    Keys: _Keys | None = None


class WriteRecord(Struct, omit_defaults=True):
    Protocol: str | None = None
    Schema: str | None = None
    Signature: str | None = None
    # A string of JSON in the draft's form, and an object in boxo's.
    Payload: Raw = Raw(b"null")


class Payload(Struct):
    ID: str
    Timestamp: _Count
    Keys: _Keys | None
    AdvisoryTTL: _Count | None = None
    Addrs: Annotated[list[str], Meta(max_length=MAX_ADDRESSES)] | None = None


class WriteResult(Struct, omit_defaults=True):
    Schema: str | None = None
    Protocol: str | None = None
    AdvisoryTTL: int | None = None
    Error: str | None = None


class WriteResponse(Struct):
    ProvideResults: list[WriteResult]


class ReadRecord(Struct, gc=False):
    """The fields that a router itself looks at."""

    Schema: str | None = None
    Protocol: str | None = None
    Protocols: list[str] | None = None
    ID: str | None = None
    Addrs: list[str] | None = None


class ReadResponse(Struct):
    Providers: list[Raw] | None = None
    Peers: list[Raw] | None = None
    NextPageToken: str | None = None


def decode(data: bytes | Raw, kind: type[_Message], what: str) -> _Message:
    """For a part of a document that has been through `decode_document`."""
    try:
        return msgspec.json.decode(data, type=kind)
    except msgspec.ValidationError as error:
        raise Malformed(f"{what} does not fit the schema: {error}") from None
    except msgspec.DecodeError as error:
        raise Malformed(f"{what} is not JSON: {error}") from None


def decode_document(data: bytes, kind: type[_Message], what: str, max_depth: int = MAX_DEPTH) -> _Message:
    """Also checks what msgspec does not, in the values that it leaves as they are."""
    if data.count(b"[") + data.count(b"{") > max_depth and _depth(data) > max_depth:
        raise Malformed(f"{what} is nested deeper than the limit of {max_depth} levels")
    try:
        data.decode()
    except UnicodeDecodeError:
        raise Malformed(f"{what} is not UTF-8") from None
    return decode(data, kind, what)


def _depth(data: bytes) -> int:
    steps = _STRING.sub(b"", data).translate(_BRACKETS_TO_STEPS, _ALL_BUT_BRACKETS)
    return max(accumulate(array("b", steps)), default=0)


def one_line(fields: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(fields), indent=-1)
