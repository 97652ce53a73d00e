"""A lookup's query string: its filters, its page size, and where its page starts."""

import base64
import re
import struct
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import parse_qs

from routing.ipfs.errors import Malformed
from routing.ipfs.filters import Filters, by_either_name

DEFAULT_PAGE_LIMIT = 100
MAX_PAGE_LIMIT = 1000
MAX_QUERY_BYTES = 2048

_NUMBER = re.compile(r"[0-9]{1,20}")
_TOKEN = re.compile(r"[A-Za-z0-9_-]{36}")
_TOKEN_VERSION = 1
_TOKEN_FIELDS = struct.Struct(">H?16sI")


class Cursor(NamedTuple):
    """The last record that a page took or passed over. Local records come before upstreams'."""

    upstream: bool
    peer: bytes
    kind: int

    def token(self, key: bytes) -> str:
        """It refers to no state, so any instance can read it. The checksum ties it to its key."""
        fields = _TOKEN_FIELDS.pack(_TOKEN_VERSION, *self)
        return base64.urlsafe_b64encode(fields + zlib.crc32(key + fields).to_bytes(4)).decode()

    @classmethod
    def from_token(cls, token: str, key: bytes) -> "Cursor":
        if _TOKEN.fullmatch(token):
            cursor = cls(*_TOKEN_FIELDS.unpack_from(base64.urlsafe_b64decode(token))[1:])
            if cursor.token(key) == token:
                return cursor
        raise Malformed("the pageToken is not one that this lookup gave out")


START = Cursor(False, b"", 0)


@dataclass(frozen=True, slots=True)
class Query:
    filters: Filters | None
    page_limit: int
    page_token: str

    def cursor(self, key: bytes) -> Cursor:
        return Cursor.from_token(self.page_token, key) if self.page_token else START


# Each kind of client sends the same filters with every lookup.
@lru_cache(maxsize=256)
def parse_query(query: bytes) -> Query:
    if len(query) > MAX_QUERY_BYTES:
        raise Malformed(f"the query is longer than the limit of {MAX_QUERY_BYTES:,} bytes")
    parameters = parse_qs(query.decode("latin-1"))
    limit = parameters.get("pageLimit", [str(DEFAULT_PAGE_LIMIT)])[0]
    if not (_NUMBER.fullmatch(limit) and int(limit)):
        raise Malformed("pageLimit must be a whole number, 1 or more")
    return Query(_filters(parameters), min(int(limit), MAX_PAGE_LIMIT), parameters.get("pageToken", [""])[0])


def _filters(parameters: dict[str, list[str]]) -> Filters | None:
    transfer, transport, protocols, addresses = (
        [item.strip() for value in parameters.get(name, ()) for item in value.split(",") if item.strip()]
        for name in ("transfer", "transport", "filter-protocols", "filter-addrs")
    )
    if not (transfer or transport or protocols or addresses):
        return None
    if not all(map(_NUMBER.fullmatch, transport)):
        raise Malformed("transport must list decimal multicodec codes, as in transport=460,478")
    return Filters(
        transfer=by_either_name(transfer),
        transport=frozenset(map(int, transport)),
        protocols=by_either_name(map(str.lower, protocols)),
        wanted_addresses=frozenset(name.lower() for name in addresses if name[0] != "!"),
        unwanted_addresses=frozenset(name[1:].lower() for name in addresses if name[0] == "!"),
    )
