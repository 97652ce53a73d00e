"""The three kinds of file that a bridge authority writes. A bad line or record costs only itself."""

import re
from binascii import a2b_base64
from functools import lru_cache

from msgspec import Struct

from rdsys import syntax
from rdsys.authority.keywords import KeywordFile, keyword_pattern
from rdsys.resources import TBLINK, VANILLA, Flags

MAX_TRANSPORTS = 64
MAX_OR_ADDRESSES = 8

STATUS_LINES = keyword_pattern("r", "a", "s")
DESCRIPTOR_LINES = keyword_pattern(
    "router", "router-signature", "published", "fingerprint", "opt fingerprint", "bridge-distribution-request"
)
EXTRAINFO_LINES = keyword_pattern("extra-info", "published", "transport", "router-signature")

_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", re.ASCII)
_ESCAPED_PAIR = re.compile(r"(?:[^,\\]|\\.?)+")
_ESCAPE = re.compile(r"\\([,\\=])")
_CUT_SHORT = "this record ends before its signature"
_HEADLESS = "this record has lost its first line"


class Transport(Struct, frozen=True, gc=False):
    name: str
    address: str
    port: int
    arguments: str


class Listing(Struct, gc=False):
    """What the files say of one bridge. The status file starts it, and the other two fill it in."""

    fingerprint: str
    address: str
    port: int
    or_addresses: tuple[tuple[str, int], ...] = ()
    flags: Flags = Flags()
    # The pool that its operator asked for: "" for any, and None while there is no descriptor.
    request: str | None = None
    descriptor_published: str = ""
    # None if it seems to have transports but none could be read, for then it must not pass as vanilla.
    transports: tuple[Transport, ...] | None = ()
    extrainfo_published: str = ""


def parse_status(file: KeywordFile, listings: dict[str, Listing]) -> None:
    listing: Listing | None = None
    flagged = False
    for index, (keyword, rest) in file:
        try:
            if keyword in "rR":
                listing, flagged = None, False
                listing = _listing(rest.split())
                listings[listing.fingerprint] = listing
            elif listing is None:
                continue
            elif keyword in "aA":
                other = syntax.parse_endpoint(rest.strip())
                if other not in listing.or_addresses and len(listing.or_addresses) < MAX_OR_ADDRESSES:
                    listing.or_addresses += (other,)
            elif flagged:
                # What follows belongs to another bridge.
                listing = None
                raise ValueError(_HEADLESS)
            else:
                listing.flags, flagged = _flags(rest), True
        except ValueError as error:
            file.fault(index, error)


def _listing(words: list[str]) -> Listing:
    if len(words) < 8:
        raise ValueError("an r line needs eight values")
    try:
        identity = a2b_base64(words[1].rstrip("=") + "=", strict_mode=True)
    except ValueError:
        identity = b""
    if len(identity) != 20:
        raise ValueError("the identity is not 20 bytes in base64")
    return Listing(identity.hex().upper(), syntax.parse_address(words[5]), syntax.parse_port(words[6]))


@lru_cache(maxsize=64)
def _flags(text: str) -> Flags:
    words = text.lower().split()
    return Flags("fast" in words, "stable" in words, "running" in words, "valid" in words)


def parse_descriptors(file: KeywordFile, listings: dict[str, Listing]) -> None:
    start: int | None = None
    fields: dict[str, str] = {}
    for index, (keyword, rest) in file:
        keyword = keyword.lower()
        if keyword == "router":
            if start is not None:
                file.fault(start, _CUT_SHORT)
            start, fields = index, {}
        elif keyword != "router-signature":
            # A repeated line means that two records have run together, so neither can be believed.
            fields[keyword] = "?" if keyword in fields else rest
        elif start is None:
            file.fault(index, _HEADLESS)
        else:
            try:
                _take_descriptor(fields, listings)
            except ValueError as error:
                file.fault(start, f"in this record, {error}")
            start = None
    if start is not None:
        file.fault(start, _CUT_SHORT)


def _take_descriptor(fields: dict[str, str], listings: dict[str, Listing]) -> None:
    written = fields.get("fingerprint") or fields.get("opt fingerprint", "")
    listing = listings.get(written.replace(" ", "")) or listings.get(syntax.parse_fingerprint(written))
    if listing is not None:
        published = _time(fields.get("published", ""))
        if published >= listing.descriptor_published:
            listing.descriptor_published = published
            listing.request = _request(fields.get("bridge-distribution-request", ""))


@lru_cache(maxsize=64)
def _request(text: str) -> str:
    method = (text.lower().split() or ["any"])[0]
    return "" if method == "any" else method[:100]


def _time(text: str) -> str:
    """In a form that sorts as time does."""
    moment = text.strip()
    if _TIME.fullmatch(moment) or _TIME.fullmatch(moment := " ".join(moment.split())):
        return moment
    raise ValueError("there is not one published line with a time as YYYY-MM-DD HH:MM:SS")


def parse_extrainfo(file: KeywordFile, listings: dict[str, Listing]) -> None:
    start: int | None = None
    listing: Listing | None = None
    published = ""
    lines: list[tuple[int, str]] = []
    for index, (keyword, rest) in file:
        keyword = keyword.lower()
        if keyword == "transport":
            lines.append((index, rest))
        elif keyword == "published":
            published = "?" if published else rest
        elif keyword == "extra-info":
            if start is not None:
                _spoil(file, start, _CUT_SHORT, listing)
            start, listing, published, lines = index, None, "", []
            written = rest.rpartition(" ")[2]
            try:
                listing = listings.get(written) or listings.get(_extrainfo_fingerprint(rest))
            except ValueError as error:
                file.fault(index, error)
        elif start is None:
            file.fault(index, _HEADLESS)
        else:
            try:
                if listing is not None and (moment := _time(published)) >= listing.extrainfo_published:
                    # Tor publishes both records at once, and one string is enough for both.
                    same = moment == listing.descriptor_published
                    listing.extrainfo_published = listing.descriptor_published if same else moment
                    listing.transports = (_transports(file, lines, listing.address) or None) if lines else ()
            except ValueError as error:
                _spoil(file, start, f"in this record, {error}", listing)
            start = None
    if start is not None:
        _spoil(file, start, _CUT_SHORT, listing)


def _extrainfo_fingerprint(text: str) -> str:
    return syntax.parse_fingerprint("".join(text.split()[1:2]))


def _spoil(file: KeywordFile, index: int, cause: str, listing: Listing | None) -> None:
    file.fault(index, cause)
    if listing is not None and not listing.extrainfo_published:
        listing.transports = None


def _transports(file: KeywordFile, lines: list[tuple[int, str]], main_address: str) -> tuple[Transport, ...]:
    transports: list[Transport] = []
    for index, text in lines:
        try:
            if len(transports) == MAX_TRANSPORTS:
                raise ValueError(f"a bridge may have at most {MAX_TRANSPORTS} transports")
            if (transport := _transport(text.split(), main_address)) not in transports:
                transports.append(transport)
        except ValueError as error:
            file.fault(index, error)
    return tuple(transports)


def _transport(words: list[str], main_address: str) -> Transport:
    if not 2 <= len(words) <= 3:
        raise ValueError("expected: transport NAME ADDRESS:PORT [key=value,key=value]")
    if len(words) == 2:
        pairs = []
    elif "\\" in words[2]:
        pairs = [_ESCAPE.sub(r"\1", pair) for pair in _ESCAPED_PAIR.findall(words[2])]
    else:
        pairs = words[2].strip(",").split(",")
    host, _, written_port = words[1].rpartition(":")
    if host == main_address:
        address, port = main_address, syntax.parse_port(written_port)
    else:
        address, port = syntax.parse_endpoint(words[1])
    return Transport(_transport_name(words[0]), address, port, syntax.join_arguments(pairs))


@lru_cache(maxsize=64)
def _transport_name(text: str) -> str:
    name = text.lower()
    if name in (VANILLA, TBLINK) or not syntax.TYPE_NAME.fullmatch(name):
        raise ValueError("this cannot be a transport's name")
    return name
