"""Bytes and headers as OONI's data format stores them."""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any

RawHeaders = Sequence[tuple[bytes, bytes]]


def as_base64(data: bytes) -> dict[str, str]:
    return {"format": "base64", "data": b64encode(data).decode()}


def to_json(data: bytes) -> str | dict[str, str]:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return as_base64(data)


def from_json(value: Any) -> bytes:
    if isinstance(value, dict):
        return b64decode(str(value.get("data") or ""))
    return str(value or "").encode("utf-8", "replace")


def message(headers: RawHeaders, body: bytes = b"", truncated: bool = False) -> dict[str, Any]:
    """The keys that a request and a response share."""
    pairs: list[list[Any]] = [[name.decode("latin-1"), to_json(value)] for name, value in headers]
    first: dict[str, Any] = {}
    for name, value in pairs:
        first.setdefault(name, value)
    return {"headers": first, "headers_list": pairs, "body": to_json(body), "body_is_truncated": truncated}
