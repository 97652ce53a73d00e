"""The broker's routes."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
from prometheus_client import generate_latest
from twisted.internet.defer import Deferred

from daemonkit.errors import HttpError
from daemonkit.web.api import HTML, TEXT, Api, body_limit, make_app
from daemonkit.web.request import Request
from snowflake_broker import amp, messages
from snowflake_broker.broker import Broker
from snowflake_broker.messages import MAX_BODY_BYTES, ClientReply, Malformed, encode
from snowflake_broker.metrics import reports
from snowflake_broker.metrics.intervals import Intervals
from snowflake_broker.workers import Worker

_VERSION_LINE = re.compile(rb"\d+\.\d+")
_LEADING_NOISE = b"\xef\xbb\xbf \t\r\n"
_CENSUS = "census"


class BrokerApi(Api):
    app = make_app()
    reply_headers = {
        **Api.reply_headers,
        b"access-control-allow-origin": b"*",
        b"access-control-allow-headers": b"Origin, X-Session-ID",
    }

    def __init__(
        self,
        broker: Broker,
        intervals: Intervals,
        *,
        trusted_hops: int = 0,
        redis_trouble: Callable[[], str | None] | None = None,
        others: reports.Others | None = None,
        worker: Worker | None = None,
    ) -> None:
        super().__init__(trusted_hops=trusted_hops)
        self._broker, self._intervals = broker, intervals
        self._redis_trouble, self._others, self._worker = redis_trouble, others, worker
        if others is not None:
            others.respond_to(_CENSUS, lambda: encode(reports.census(broker)).decode())
            if worker is not None:
                others.respond_to(worker.family, lambda: f"{worker.number} {self._own_metrics()}")

    @app.route("/proxy", methods=["POST"])
    @body_limit(MAX_BODY_BYTES)
    def proxy(self, request: Request) -> bytes | Deferred[bytes]:
        return self._broker.poll(messages.read_poll(request.content.read()), self.peers.address(request))

    @app.route("/answer", methods=["POST"])
    @body_limit(MAX_BODY_BYTES)
    def answer(self, request: Request) -> bytes | Deferred[bytes]:
        return self._broker.answer(*messages.read_answer(request.content.read()))

    @app.route("/client", methods=["POST"])
    @body_limit(MAX_BODY_BYTES)
    def client(self, request: Request) -> bytes | Deferred[bytes]:
        body = request.content.read()
        if not body.startswith(messages.CLIENT_VERSION):
            body = body.lstrip(_LEADING_NOISE)
            if not _VERSION_LINE.match(body):
                return self._older_client(request, body)
        try:
            offer = messages.read_client_request(body)
        except Malformed as error:
            return encode(ClientReply(error=error.message))
        return self._broker.offer(offer, self.peers.address(request), "http")

    def _older_client(self, request: Request, body: bytes) -> Deferred[bytes]:
        plain = body.startswith(b"v=")
        if not (plain or body.startswith(b"{")):
            raise Malformed("the body must be a 1.0 message, an offer in JSON, or SDP")
        offer = messages.read_bare_offer(body, request.getHeader(b"snowflake-nat-type"), plain=plain)
        reply = self._broker.offer(offer, self.peers.address(request), "http")
        return reply.addCallback(_in_older_form, request, plain)

    @app.route("/amp/client/<path:message>", methods=["GET"])
    async def amp_client(self, request: Request, message: str) -> bytes:
        try:
            offer = messages.read_client_request(amp.decode_path(message))
        except Malformed as error:
            reply = encode(ClientReply(error=error.message))
        else:
            reply = await self._broker.offer(offer, amp.first_public_candidate(offer.offer), "ampcache")
        request.setHeader(b"content-type", HTML)
        request.setHeader(b"cache-control", b"max-age=15")
        return amp.armor(reply)

    @app.route("/proxy", methods=["OPTIONS"])
    @app.route("/answer", methods=["OPTIONS"])
    @app.route("/client", methods=["OPTIONS"])
    @app.route("/amp/client/<path:message>", methods=["OPTIONS"])
    @app.route("/metrics", methods=["OPTIONS"])
    @app.route("/debug", methods=["OPTIONS"])
    def preflight(self, request: Request, message: str = "") -> bytes:
        request.setHeader(b"content-type", TEXT)
        return b""

    @app.route("/metrics", methods=["GET"])
    async def metrics(self, request: Request) -> bytes:
        request.setHeader(b"content-type", TEXT)
        return (await self._intervals.document()).encode()

    @app.route("/debug", methods=["GET"])
    async def debug(self, request: Request) -> bytes:
        # Our own first, so that Redis has heard of every proxy that we list.
        waiting = reports.census(self._broker)
        for response in await self._others.ask(_CENSUS) if self._others else ():
            waiting += msgspec.json.decode(response, type=reports.Census)
        request.setHeader(b"content-type", TEXT)
        return reports.debug_text(waiting).encode()

    @app.route("/robots.txt", methods=["GET"])
    def robots(self, request: Request) -> bytes:
        request.setHeader(b"content-type", TEXT)
        return b"User-agent: *\nDisallow: /\n"

    def health(self) -> Mapping[str, object]:
        troubles = {"metrics": self._intervals.trouble}
        if self._redis_trouble is not None:
            cause = self._redis_trouble()
            troubles["redis"] = cause and f"away, so matching is local: {cause}"
        parts = {part: trouble or "ok" for part, trouble in troubles.items()}
        return {"status": "degraded" if any(troubles.values()) else "ok", **parts}

    def _own_metrics(self) -> str:
        return (generate_latest(self.registry) + generate_latest(self._process_metrics)).decode()

    def render_metrics(self, request: Request) -> Any:
        """A scrape reaches any one worker, so that one speaks for them all."""
        page, worker = super().render_metrics(request), self._worker
        if worker is None or self._others is None:
            return page

        def combine(responses: list[str]) -> bytes:
            pages = {int(number): text for number, text in (each.split(" ", 1) for each in responses)}
            return reports.combine_workers(pages | {worker.number: page.decode()})

        return self._others.ask(worker.family).addCallback(combine)


def _in_older_form(body: bytes, request: Request, plain: bool) -> bytes:
    reply = msgspec.json.decode(body, type=ClientReply)
    if reply.answer is None:
        raise HttpError(504 if reply.error == messages.TIMED_OUT else 503, reply.error or "")
    if not plain:
        return reply.answer.encode()
    request.setHeader(b"content-type", b"application/sdp")
    return messages.read_description(reply.answer, "answer").sdp.encode()
