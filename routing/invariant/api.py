"""The broker's routes."""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import TypeVar

import msgspec

from daemonkit.errors import HttpError
from daemonkit.web.api import JSON, TEXT, Api, body_limit, make_app
from daemonkit.web.auth import has_token, unauthorized
from daemonkit.web.negotiation import preferred_type
from daemonkit.web.request import Request
from daemonkit.web.streaming import send_chunks
from routing.invariant.broker import Broker, Sender
from routing.invariant.messages import parse_claim, parse_id, parse_kind

MAX_REGISTRATION_BYTES = 40 * 1024

_Text = TypeVar("_Text", str, bytes)
_Parsed = TypeVar("_Parsed")


class BrokerApi(Api):
    app = make_app()
    # A cached location would overstate its ttl.
    reply_headers = {b"content-type": JSON, b"cache-control": b"no-store", b"vary": b"Accept"}

    def __init__(self, broker: Broker, *, register_token: str | None = None, trusted_hops: int = 0) -> None:
        super().__init__(trusted_hops=trusted_hops, registry=broker.metrics.registry)
        self.register_token = register_token
        self._broker = broker

    def health(self) -> Mapping[str, object]:
        if self._broker.database.available:
            return {"status": "ok"}
        return {"status": "degraded", "database": "unavailable"}

    @app.route("/id/", methods=["GET"])
    async def id(self, request: Request) -> bytes:
        request.setHeader(b"content-type", TEXT)
        return (await self._broker.identity()).id.encode()

    @app.route("/broker/location/<id>/", methods=["GET"])
    async def location(self, request: Request, id: str) -> bytes:
        server_id = _parsed(parse_id, id)
        as_text = _choose_text(request)
        location = await self._broker.locate(server_id)
        if location is None:
            raise HttpError(404, "no server with this id is registered")
        return location.as_text().encode() if as_text else msgspec.json.encode(location)

    @app.route("/broker/servers/<kind>/", methods=["GET"])
    @app.route("/broker/registered/<kind>/", methods=["GET"])
    async def servers(self, request: Request, kind: str) -> None:
        pages = self._broker.servers(_parsed(parse_kind, kind))
        await send_chunks(request, _as_lines(pages) if _choose_text(request) else _as_array(pages))

    @app.route("/broker/register/", methods=["POST"])
    @body_limit(MAX_REGISTRATION_BYTES)
    async def register(self, request: Request) -> bytes:
        try:
            sender = self._sender(request)
            receipt = await self._broker.register(_parsed(parse_claim, request.content.read()), sender)
        except HttpError:
            self._broker.metrics.registrations["refused"].inc()
            raise
        self._broker.metrics.registrations["accepted"].inc()
        return msgspec.json.encode(receipt)

    def _sender(self, request: Request) -> Sender:
        authorized = has_token(request, self.register_token)
        if self.register_token and not authorized:
            raise unauthorized("registering with this broker needs its Bearer token")
        # Any web page can make a browser on this machine post here.
        is_local = self.peers.is_local(request) and request.getHeader(b"origin") is None
        return Sender(self.peers.address(request), is_local, authorized)


def _parsed(parse: Callable[[_Text], _Parsed], text: _Text) -> _Parsed:
    try:
        return parse(text)
    except ValueError as error:
        raise HttpError(400, str(error)) from None


def _choose_text(request: Request) -> bool:
    chosen = preferred_type(request, "application/json", "text/plain")
    if chosen is None:
        raise HttpError(406, "this path serves application/json or text/plain")
    if chosen == "text/plain":
        request.setHeader(b"content-type", TEXT)
    return chosen == "text/plain"


async def _as_lines(pages: AsyncIterator[list[str]]) -> AsyncIterator[bytes]:
    lead = ""
    async for page in pages:
        yield (lead + "\n".join(page)).encode()
        lead = "\n"


async def _as_array(pages: AsyncIterator[list[str]]) -> AsyncIterator[bytes]:
    lead = b"["
    async for page in pages:
        yield lead + msgspec.json.encode(page)[1:-1]
        lead = b","
    yield b"[]" if lead == b"[" else b"]"
