"""What goes over the wire. Each parser raises ValueError with a message for the sender."""

import re
import secrets
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

import msgspec

from daemonkit.errors import quoted

MAX_URLS = 16
MAX_URL_LENGTH = 2000
MAX_KIND_LENGTH = 128
MAX_TTL = 10 * 365 * 86_400_000

_ID = re.compile(r"[0-9a-fA-F]{64}")
_BASE_URL = re.compile(
    r"https?://(?:[\w.-]+|\[[0-9a-f:.]+\])(?::[0-9]{1,5})?(?:/[\w.~!$&'()*+,;=:@%/-]*)?",
    re.ASCII | re.IGNORECASE,
)


class Location(msgspec.Struct, frozen=True, kw_only=True):
    """Where a server is. ``ttl`` is in milliseconds, and 0 means no limit."""

    id: str
    url: str = ""
    urls: tuple[str, ...] = ()
    ttl: int = 0
    token: str | None = None

    def as_text(self) -> str:
        return f"ID: {self.id}\nURL: {self.url}\nTTL: {self.ttl}\nTOKEN: {self.token}"


class Receipt(msgspec.Struct, frozen=True):
    """The reply to a registration: the broker's id, and what it takes to verify its tokens."""

    id: str
    salt: str = ""
    minnonce: int = 0


class RegisterRequest(msgspec.Struct, omit_defaults=True):
    id: str
    url: str | None = None
    urls: list[str] | None = None
    kind: str | None = None
    ttl: Annotated[int, msgspec.Meta(ge=0, le=MAX_TTL)] | None = None


class Claim(NamedTuple):
    """A well-formed registration, whose URLs have yet to be asked for their id."""

    id: str
    urls: tuple[str, ...]
    kind: str | None = None
    ttl: int | None = None


def new_id() -> str:
    """An id for a new server, which should store it."""
    return secrets.token_hex(32)


def parse_id(text: str) -> str:
    if not _ID.fullmatch(text):
        raise ValueError("an id must be 64 hexadecimal digits")
    return text.lower()


def parse_id_reply(body: bytes) -> str:
    """The body of ``/id/``, which some servers end with a newline or send as a JSON string."""
    return parse_id(body.decode("latin-1").strip().strip('"'))


def parse_kind(text: str) -> str:
    if len(text) > MAX_KIND_LENGTH or "/" in text or not text.isprintable() or text in (".", ".."):
        raise ValueError(
            f"a kind must be a name of up to {MAX_KIND_LENGTH} printable characters, with no slash"
        )
    return text


def parse_url(text: str) -> str:
    if len(text) > MAX_URL_LENGTH:
        raise ValueError(f"a URL must be at most {MAX_URL_LENGTH} characters long")
    if not text.lower().startswith(("http://", "https://")):
        raise ValueError(f"the URL {quoted(text)} must start with http:// or https://")
    try:
        if _BASE_URL.fullmatch(text) and urlsplit(text).port != 0:
            return text
    except ValueError:
        pass
    raise ValueError("a URL must be ASCII, with a valid host and port, and no user, query or fragment")


def place(url: str) -> str:
    """What two spellings of one base URL have in common."""
    parts = urlsplit(url)
    host = parts.netloc.lower().removesuffix(":443" if parts.scheme == "https" else ":80")
    return f"{parts.scheme}://{host}{parts.path.rstrip('/')}"


def parse_claim(body: bytes) -> Claim:
    try:
        request = msgspec.json.decode(body, type=RegisterRequest)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"the body is not a registration: {error}") from None
    return check_request(request)


def check_request(request: RegisterRequest) -> Claim:
    server_id = parse_id(request.id)
    urls: dict[str, str] = {}
    for url in [*([] if request.url is None else [request.url]), *(request.urls or ())]:
        urls.setdefault(place(parse_url(url)), url)
        if len(urls) > MAX_URLS:
            raise ValueError(f"a registration may have at most {MAX_URLS} URLs")
    if not urls:
        raise ValueError('a registration needs a "url", or a list of "urls"')
    return Claim(server_id, tuple(urls.values()), parse_kind(request.kind or "") or None, request.ttl)
