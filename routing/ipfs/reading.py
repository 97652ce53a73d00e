"""Reads another router's answer to a lookup, whether it streams or pages."""

from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlencode

from daemonkit.errors import quoted
from daemonkit.fetch import FetchError, Http, Reply, open_response, read_body, stream_body
from routing.ipfs.errors import Malformed
from routing.ipfs.messages import NDJSON, ReadResponse, decode_document

MAX_PAGES = 10_000
MAX_ERROR_BYTES = 2**20
# Well above the limit for one record, so that a record that is too deep costs only itself.
_MAX_PAGE_DEPTH = 200


class RouterError(FetchError):
    """The router refused a request. ``retry_after`` is how many seconds it asks us to wait."""

    def __init__(self, status: int, message: str, retry_after: int = 1) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after


def refusal(reply: Reply) -> RouterError:
    wait = reply.header("retry-after") or ""
    message = f"the router answered {reply.status}: {quoted(reply.body[:1000].strip(), 200)}"
    return RouterError(reply.status, message, int(wait) if wait.isdecimal() and len(wait) < 10 else 1)


class RecordReader:
    """Passes the JSON of each record to ``receive``. The caller keeps the deadline."""

    def __init__(
        self,
        http: Http,
        url: str,
        query: Mapping[str, str],
        receive: Callable[[bytes], object],
        *,
        stream: bool,
        max_bytes: int,
    ) -> None:
        self._http, self._url, self._query, self._receive = http, url, dict(query), receive
        self._accept = f"{NDJSON}, application/json;q=0.8" if stream else "application/json"
        self._max_bytes = max_bytes
        self._bytes_read = self._pages_read = 0
        self._pending = bytearray()

    async def read_page(self) -> bool:
        """Returns whether there is another. After a RouterError it can be called again."""
        url = f"{self._url}?{urlencode(self._query, safe=',!')}" if self._query else self._url
        response: Any = await open_response(self._http, "GET", url, headers={"accept": self._accept})
        if response.code != 200:
            reply = Reply(response.code, response.headers, await read_body(response, MAX_ERROR_BYTES))
            if reply.status == 404:
                return False
            raise refusal(reply)
        if NDJSON.encode() in response.headers.getRawHeaders(b"content-type", [b""])[-1].lower():
            await stream_body(response, self._take_lines)
            self._take_lines(b"\n")
            return False
        await stream_body(response, self._take)
        return self._finish_page()

    def _take(self, data: bytes) -> None:
        self._bytes_read += len(data)
        self._pending += data
        if self._bytes_read > self._max_bytes:
            raise FetchError(f"the answer is larger than the limit of {self._max_bytes:,} bytes")

    def _take_lines(self, data: bytes) -> None:
        *ends, start = data.split(b"\n")
        for end in ends:
            self._take(end + b"\n")
            line, self._pending = bytes(self._pending), bytearray()
            if line.strip():
                self._receive(line)
        self._take(start)

    def _finish_page(self) -> bool:
        body, self._pending = bytes(self._pending), bytearray()
        try:
            page = decode_document(body, ReadResponse, "the reply", _MAX_PAGE_DEPTH)
        except Malformed as error:
            raise FetchError(str(error)) from None
        for record in page.Providers or page.Peers or ():
            self._receive(bytes(record))
        if not page.NextPageToken:
            return False
        self._pages_read += 1
        if self._pages_read >= MAX_PAGES or page.NextPageToken == self._query.get("pageToken"):
            raise FetchError("the router's pages do not end")
        self._query["pageToken"] = page.NextPageToken
        return True
