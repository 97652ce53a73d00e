"""A treq client for any Invariant broker."""

from collections.abc import Sequence
from typing import Any, TypeVar
from urllib.parse import quote

import msgspec

from daemonkit.dialing import make_http
from daemonkit.errors import quoted
from daemonkit.fetch import FetchError, Http, fetch
from routing.invariant.messages import (
    Location,
    Receipt,
    RegisterRequest,
    parse_id,
    parse_id_reply,
    parse_kind,
)

__all__ = ["BrokerClient", "BrokerError"]

MAX_REPLY_BYTES = 2**20
MAX_LIST_BYTES = 128 * 2**20

_Reply = TypeVar("_Reply")


class BrokerError(FetchError):
    """The broker refused a request with ``status``, or its reply made no sense."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class BrokerClient:
    """Its coroutines raise FetchError, or ValueError for a malformed id or kind.

    ``token`` is the broker's registration token. ``http`` stands in for the default treq client,
    which reaches ``.onion`` URLs through Tor. The default ``timeout`` lets a broker validate one.
    """

    def __init__(
        self, reactor: Any, url: str, *, token: str | None = None, http: Http = None, timeout: float = 75
    ) -> None:
        self._clock, self._url, self._token, self._timeout = reactor, url.rstrip("/"), token, timeout
        self._http = http or make_http(reactor)

    async def id(self) -> str:
        body = await self._exchange("/id/", accept="text/plain, */*")
        try:
            return parse_id_reply(body)
        except ValueError as error:
            raise BrokerError(200, f"the broker's reply is malformed: {error}") from None

    async def register(
        self, server_id: str, url: str | Sequence[str], *, kind: str | None = None, ttl: int | None = None
    ) -> Receipt:
        """``url`` is one base URL or several. ``ttl`` is in milliseconds."""
        urls = [url] if isinstance(url, str) else list(url)
        request = RegisterRequest(parse_id(server_id), next(iter(urls), None), urls, kind, ttl)
        return _decode(await self._exchange("/broker/register/", msgspec.json.encode(request)), Receipt)

    async def locate(self, server_id: str) -> Location | None:
        """None if the broker does not know the server."""
        try:
            location = _decode(await self._exchange(f"/broker/location/{parse_id(server_id)}"), Location)
        except BrokerError as error:
            if error.status == 404:
                return None
            raise
        # Other brokers send only one of the two spellings.
        urls = location.urls or tuple(filter(None, [location.url]))
        if not urls or location.id.lower() != server_id.lower():
            raise BrokerError(200, "the broker's reply has no URL for this server")
        return msgspec.structs.replace(location, url=location.url or urls[0], urls=urls)

    async def servers(self, kind: str) -> list[str]:
        path = f"/broker/servers/{quote(parse_kind(kind))}/"
        return _decode(await self._exchange(path, max_bytes=MAX_LIST_BYTES), list[str])

    async def _exchange(
        self,
        path: str,
        body: bytes | None = None,
        *,
        accept: str = "application/json",
        max_bytes: int = MAX_REPLY_BYTES,
    ) -> bytes:
        headers = {"accept": accept}
        if body is not None:
            headers["content-type"] = "application/json"
            if self._token:
                headers["authorization"] = f"Bearer {self._token}"
        reply = await fetch(
            self._http,
            self._clock,
            "GET" if body is None else "POST",
            self._url + path,
            headers=headers,
            body=body,
            timeout=self._timeout,
            max_bytes=max_bytes,
        )
        if reply.status != 200:
            cause = quoted(reply.body.strip(), 500)
            raise BrokerError(reply.status, f"the broker answered {reply.status}: {cause}")
        return reply.body


def _decode(body: bytes, kind: type[_Reply]) -> _Reply:
    try:
        return msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BrokerError(200, f"the broker's reply is malformed: {error}") from None
