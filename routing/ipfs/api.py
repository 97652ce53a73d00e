"""The Delegated Routing HTTP API."""

from collections.abc import Mapping, Sequence
from contextlib import aclosing
from functools import lru_cache

import msgspec
from twisted.internet.defer import Deferred
from twisted.web.http import datetimeToString

from daemonkit.errors import HttpError
from daemonkit.web.api import JSON, Api, NoRoute, body_limit, make_app
from daemonkit.web.auth import has_token
from daemonkit.web.negotiation import preferred_type
from daemonkit.web.request import Request
from daemonkit.web.streaming import BackPressure
from routing.ipfs import ipns
from routing.ipfs.identifiers import parse_cid, parse_peer_id
from routing.ipfs.messages import NDJSON, WriteRequest, WriteResponse, decode_document
from routing.ipfs.query import Query, parse_query
from routing.ipfs.ratelimit import RateLimiter
from routing.ipfs.records import digest
from routing.ipfs.router import Router
from routing.ipfs.search import ProviderSearch, whole_answer
from routing.ipfs.store import Rows

MAX_WRITE_BYTES = 2**20
# To the rate limit, each of these is one more request. Were large answers free, one sender
# who never read them could fill our memory.
WRITTEN_BYTES_PER_REQUEST, ANSWERED_BYTES_PER_REQUEST = 4 * 1024, 32 * 1024
DEFAULT_IPNS_CACHE_SECONDS = 60

_CACHE_LONG, _CACHE_BRIEFLY = b"public, max-age=300", b"public, max-age=15"


class RoutingApi(Api):
    app = make_app()
    reply_headers = {b"content-type": JSON, b"vary": b"Accept", b"access-control-allow-origin": b"*"}

    def __init__(
        self,
        router: Router,
        *,
        limiter: RateLimiter | None = None,
        empty_status: int = 404,
        trusted_hops: int = 0,
    ) -> None:
        super().__init__(trusted_hops=trusted_hops, registry=router.metrics.registry)
        self.write_token: str | None = None
        self._router, self._limiter, self._empty_status = router, limiter, empty_status

    @app.route("/routing/v1/providers/<cid>", methods=["GET"])
    def providers(self, request: Request, cid: str) -> Deferred[bytes | None]:
        self._admit(request)
        key, query, router = parse_cid(cid), _query(request), self._router
        if router.upstreams is not None or query.page_token:
            return self._search(request, key, cid, query)
        # Most keys have few providers, and are answered without the cost of a coroutine.
        rows = router.store.first_providers(key, router.now())
        return rows.addCallback(self._answer_or_search, request, key, cid, query)

    @app.route("/routing/v1/providers/m<path:base64>", methods=["GET"])
    def providers_in_base64(self, request: Request, base64: str) -> Deferred[bytes | None]:
        """A CID in this base may have slashes."""
        return self.providers(request, f"m{base64}")

    @app.route("/routing/v1/providers", methods=["PUT"])
    @body_limit(MAX_WRITE_BYTES)
    async def provide(self, request: Request) -> bytes:
        self._admit(request)
        body = request.content.read()
        self._charge(request, len(body) // WRITTEN_BYTES_PER_REQUEST)
        write = decode_document(body, WriteRequest, "the request")
        results = await self._router.provide(write, has_token=has_token(request, self.write_token))
        return msgspec.json.encode(WriteResponse(results))

    @app.route("/routing/v1/peers/<peer_id>", methods=["GET"])
    async def find_peer(self, request: Request, peer_id: str) -> bytes:
        self._admit(request)
        query = _query(request)
        # One record needs no second page, but a bad token is still an error.
        query.cursor(parse_peer_id(peer_id))
        page = await self._router.find_peer(peer_id, query.filters)
        return self._answer(request, "Peers", page.bodies, complete=page.complete)

    @app.route("/routing/v1/ipns/<name>", methods=["GET"])
    async def resolve(self, request: Request, name: str) -> bytes:
        self._admit(request)
        if preferred_type(request, ipns.MEDIA_TYPE) is None:
            raise HttpError(406, f"ask with Accept: {ipns.MEDIA_TYPE}")
        record = await self._router.resolve(name)
        self._router.metrics.lookups["IPNS"][record is not None].inc()
        if record is None:
            raise HttpError(404, "this name has no record", {b"cache-control": _CACHE_BRIEFLY})
        return self._send_ipns(request, record)

    @app.route("/routing/v1/ipns/<name>", methods=["PUT"])
    async def publish(self, request: Request, name: str) -> bytes:
        self._admit(request)
        content_type = (request.getHeader(b"content-type") or b"").partition(b";")[0]
        if content_type.strip().lower() != ipns.MEDIA_TYPE.encode():
            raise HttpError(406, f"send the record with Content-Type: {ipns.MEDIA_TYPE}")
        await self._router.publish(name, request.content.read())
        return b""

    @app.route("/routing/v1/providers", methods=["OPTIONS"])
    @app.route("/routing/v1/providers/<cid>", methods=["OPTIONS"])
    @app.route("/routing/v1/peers/<peer_id>", methods=["OPTIONS"])
    @app.route("/routing/v1/ipns/<name>", methods=["OPTIONS"])
    def preflight(self, request: Request, **segments: str) -> bytes:
        request.setResponseCode(204)
        request.setHeader(b"access-control-allow-methods", b"GET, PUT, OPTIONS")
        request.setHeader(b"access-control-allow-headers", b"Accept, Authorization, Content-Type, *")
        request.setHeader(b"access-control-max-age", b"86400")
        return b""

    def health(self) -> Mapping[str, object]:
        if self._router.store.available:
            return {"status": "ok"}
        return {"status": "degraded", "database": "unavailable"}

    def refuse(self, request: Request, error: HttpError) -> bytes:
        if isinstance(error, NoRoute):
            if (request.path + b"/").startswith(b"/routing/v1/dht/"):
                error = HttpError(501, "this router is not part of a DHT")
            else:
                error = HttpError(501 if error.status == 405 else 400, error.message, error.headers)
        self._router.metrics.refusals.labels(error.status).inc()
        request.setHeader(b"access-control-expose-headers", b"Retry-After")
        return super().refuse(request, error)

    def _admit(self, request: Request) -> None:
        if self._limiter is not None and not self.peers.is_local(request):
            self._limiter.admit(self.peers.address(request))

    def _charge(self, request: Request, cost: int) -> None:
        if cost and self._limiter is not None and not self.peers.is_local(request):
            self._limiter.charge(self.peers.address(request), cost)

    def _answer_or_search(
        self, rows: Rows, request: Request, key: bytes, cid: str, query: Query
    ) -> bytes | Deferred[bytes | None]:
        bodies = whole_answer(rows, query.filters, query.page_limit)
        if bodies is None:
            return self._search(request, key, cid, query)
        return self._answer(request, "Providers", bodies)

    def _search(self, request: Request, key: bytes, cid: str, query: Query) -> Deferred[bytes | None]:
        async def answer() -> bytes | None:
            after = query.cursor(key)
            search = self._router.search(key, cid, query.filters)
            if _wants_stream(request):
                return await self._stream(request, search)
            page = await search.page(after, query.page_limit)
            token = page.next and page.next.token(key)
            return self._answer(request, "Providers", page.bodies, token=token, complete=page.complete)

        return Deferred.fromCoroutine(answer())

    async def _stream(self, request: Request, search: ProviderSearch) -> bytes | None:
        async with aclosing(search.stream()) as batches:
            # The status depends on whether there is a first record.
            first = await anext(batches, ())
            start = self._answer(request, "Providers", first, complete=search.complete)
            if not first or request.method == b"HEAD":
                return start
            # Or nginx would hold records back until its buffer is full.
            request.setHeader(b"x-accel-buffering", b"no")
            with BackPressure(request) as output:
                await output.send(start)
                async for bodies in batches:
                    lines = _lines(bodies)
                    self._charge(request, len(lines) // ANSWERED_BYTES_PER_REQUEST)
                    await output.send(lines)
        return None

    def _answer(
        self,
        request: Request,
        field: str,
        bodies: Sequence[bytes],
        *,
        token: str | None = None,
        complete: bool = True,
    ) -> bytes:
        router = self._router
        router.metrics.lookups[field][bool(bodies)].inc()
        if not (bodies or token):
            request.setResponseCode(self._empty_status)
        request.setHeader(b"cache-control", _CACHE_LONG if bodies and complete else _CACHE_BRIEFLY)
        request.setHeader(b"last-modified", _last_modified(int(router.clock.seconds())))
        if _wants_stream(request):
            request.setHeader(b"content-type", NDJSON.encode())
            answer = _lines(bodies)
        else:
            more = b',"NextPageToken":"%b"' % token.encode() if token else b""
            answer = b'{"%b":[%b]%b}' % (field.encode(), b",".join(bodies), more)
        self._charge(request, len(answer) // ANSWERED_BYTES_PER_REQUEST)
        return answer

    def _send_ipns(self, request: Request, record: ipns.IpnsRecord) -> bytes:
        now, expires = self._router.clock.seconds(), record.validity_ns // 10**9
        max_age = min(record.ttl_ns // 10**9 if record.ttl_ns else DEFAULT_IPNS_CACHE_SECONDS, expires - now)
        etag = b'"%b"' % digest(record.encoded).hex().encode()
        request.setHeader(b"content-type", ipns.MEDIA_TYPE.encode())
        request.setHeader(b"cache-control", b"public, max-age=%d" % max(0, max_age))
        request.setHeader(b"etag", etag)
        request.setHeader(b"expires", datetimeToString(expires))
        request.setHeader(b"last-modified", _last_modified(int(now)))
        if etag in (request.getHeader(b"if-none-match") or b""):
            request.setResponseCode(304)
            return b""
        return record.encoded


def _query(request: Request) -> Query:
    return parse_query(request.uri.partition(b"?")[2])


@lru_cache(maxsize=1)
def _last_modified(now: int) -> bytes:
    """It must not be later than the reply's Date, which is renewed only once a second."""
    return bytes(datetimeToString(now - 2))


def _lines(bodies: Sequence[bytes]) -> bytes:
    return b"\n".join(bodies) + b"\n" if bodies else b""


def _wants_stream(request: Request) -> bool:
    """boxo accepts both types equally, and prefers the stream. A wildcard alone gets JSON."""
    accept = request.getHeader(b"accept")
    if accept is None or b"ndjson" not in accept.lower():
        return False
    return preferred_type(request, NDJSON, "application/json") == NDJSON
