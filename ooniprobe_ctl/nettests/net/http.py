"""One HTTP exchange, with the request sent exactly as written and the response read within limits."""

from collections.abc import Callable, Coroutine
from io import BytesIO
from typing import Any, Protocol

import httptools
from twisted.internet.interfaces import IReactorTime

from ooniprobe_ctl.nettests.net.archival import RawHeaders
from ooniprobe_ctl.nettests.net.failures import EOF, MALFORMED, TIMEOUT, Failed, within

MAX_HEAD_BYTES = 256 * 1024
KEPT_BODY_BYTES = 128 * 1024
# Reading goes on past what is kept, since throttling shows only in a long transfer.
MAX_BODY_BYTES = 16 * 2**20
# A body that has come this far and still flows when time is up is big, not throttled.
FLOWING_BYTES = 2**20
REDIRECTS = frozenset({301, 302, 303, 307, 308})

# No Accept-Encoding is sent and nothing is ever inflated, just as OONI's control does.
BROWSER_HEADERS = {
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language": "en-US,en;q=0.9",
    "User-Agent": (
        "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
        "Chrome/140.0.0.0 Safari/537.36"
    ),
}


class Connection(Protocol):
    def read(self) -> Coroutine[Any, Any, bytes]: ...

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


def format_request(method: str, target: str, headers: RawHeaders) -> bytes:
    lines = [f"{method} {target} HTTP/1.1".encode(), *(b"%s: %s" % pair for pair in headers)]
    return b"\r\n".join(lines) + b"\r\n\r\n"


class Response:
    """Fills in as bytes arrive, so that what came before a failure can be recorded."""

    def __init__(self, keep: int = KEPT_BODY_BYTES) -> None:
        self.code = 0
        self.headers: list[tuple[bytes, bytes]] = []
        self.body = bytearray()
        self.length = 0
        self.complete = False
        self._keep = keep
        self._received = 0
        self._since_body = 0
        self._partial_line = self._length_line = b""
        self._parser: Any = None

    @property
    def truncated(self) -> bool:
        return bool(self.code) and (not self.complete or self.length > len(self.body))

    @property
    def location(self) -> str | None:
        """Where a redirect points."""
        found = self.values(b"location") if self.code in REDIRECTS else []
        return found[0].decode("utf-8", "surrogateescape") if found and found[0] else None

    def values(self, name: bytes) -> list[bytes]:
        return [value for each, value in self.headers if each.lower() == name]

    async def read_from(
        self, connection: Connection, clock: IReactorTime, silence: float, time_left: Callable[[], float]
    ) -> None:
        """Read to the end or to a limit. A redirect's body is not waited for. Raises Failed."""
        self._parser = httptools.HttpResponseParser(self)
        # Sites and block pages break the rules, and browsers show them all the same.
        self._parser.set_dangerous_leniencies(
            lenient_headers=True,
            lenient_chunked_length=True,
            lenient_transfer_encoding=True,
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )
        try:
            while not (self.complete or self.location or self._at_limit()):
                if (left := time_left()) <= 0:
                    raise Failed(TIMEOUT)
                self._feed(await within(clock, min(silence, left), connection.read()))
        except Failed as failed:
            if failed.failure == EOF and self._ends_at_close():
                self.complete = True
            elif not (failed.failure == TIMEOUT and left < silence and self.length >= FLOWING_BYTES):
                raise
        finally:
            self._parser = None

    def _at_limit(self) -> bool:
        # Chunk framing is no part of the body, but could be endless too.
        return self.length >= MAX_BODY_BYTES or self._received >= 2 * MAX_BODY_BYTES

    def _ends_at_close(self) -> bool:
        chunked = b"chunked" in b"".join(self.values(b"transfer-encoding")).lower()
        return bool(self.code) and not chunked and not self.values(b"content-length")

    def _feed(self, data: bytes) -> None:
        self._received += len(data)
        self._since_body += len(data)
        try:
            self._parser.feed_data(data if self.code else self._feed_head(data))
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            if not self.complete:
                raise Failed(MALFORMED) from None
        # This bounds trailers too, of which the parser would keep a whole line.
        if self._since_body > MAX_HEAD_BYTES and not self.complete:
            raise Failed("unknown_failure: the response's headers are too large")

    def _feed_head(self, data: bytes) -> bytes:
        """Returns what follows the head. Browsers put up with a repeated length, but the parser does not."""
        lines = BytesIO(self._partial_line + data)
        self._partial_line = b""
        while not self.code and (line := lines.readline()):
            if not line.endswith(b"\n"):
                self._partial_line = line
            elif line.lower() != self._length_line:
                if line[:15].lower() == b"content-length:":
                    self._length_line = line.lower()
                self._parser.feed_data(line)
        return lines.read()

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.code:
            self.headers.append((name, value.strip()))

    def on_headers_complete(self) -> None:
        if not self.code:
            if (code := self._parser.get_status_code()) >= 200:
                self.code = code
            else:
                self.headers.clear()
                self._length_line = b""

    def on_body(self, data: bytes) -> None:
        if not self.complete:
            self._since_body = 0
            self.length = min(self.length + len(data), MAX_BODY_BYTES)
            self.body += data[: self._keep - len(self.body)]

    def on_message_complete(self) -> None:
        self.complete = bool(self.code)
