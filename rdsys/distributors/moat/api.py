"""moat's routes."""

from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
from klein import Klein
from prometheus_client import Counter

from daemonkit.errors import HttpError
from daemonkit.web.api import JSON, Api, make_app
from daemonkit.web.request import Request
from rdsys.distributors.moat.advisor import Advisor, Requester
from rdsys.distributors.moat.messages import MoatError, Problem, Problems, SettingsQuery, TransportsQuery

_PREFIXES = ("/moat/", "/meek/moat/")

_Query = TypeVar("_Query", bound=TransportsQuery)


def _route(app: Klein, name: str) -> Callable[[Callable[..., object]], Callable[..., Any]]:
    """Serves what a method returns, or its MoatError, under both prefixes and by GET and POST."""

    def register(answer: Callable[..., object]) -> Callable[..., Any]:
        async def handler(api: "MoatApi", request: Request) -> bytes:
            await api.advisor.ready()
            try:
                reply, code = answer(api, request), 200
            except MoatError as error:
                reply, code = Problems([Problem(error.code, error.detail)]), error.code
            api.requests.labels(name, code).inc()
            return msgspec.json.encode(reply)

        for prefix in _PREFIXES:
            path = f"{prefix}circumvention/{name}"
            app.route(path, methods=["GET", "POST"], endpoint=path)(handler)
        return answer

    return register


class MoatApi(Api):
    app = make_app()
    # A cache in front, such as the CDN that fronts us, must not give one network's bridges to another.
    reply_headers = {b"content-type": JSON, b"cache-control": b"no-store"}

    def __init__(self, advisor: Advisor, *, trusted_hops: int = 0) -> None:
        super().__init__(trusted_hops=trusted_hops)
        self.advisor = advisor
        self.registry.register(advisor.pool)
        self.requests = Counter(
            "rdsys_moat_requests",
            "Requests, by endpoint and moat's code.",
            ["endpoint", "code"],
            registry=self.registry,
        )

    def health(self) -> dict[str, object]:
        health = self.advisor.pool.health()
        if self.advisor.builtin.failing:
            health |= {"status": "degraded", "builtin_bridges": "unreachable"}
        return health

    def error_body(self, request: Request, error: HttpError) -> bytes:
        if request.path.decode("latin-1").startswith(_PREFIXES):
            request.setResponseCode(200)
        return msgspec.json.encode(Problems([Problem(error.status, error.message)]))

    @_route(app, "settings")
    def settings(self, request: Request) -> object:
        query = _decode(request, SettingsQuery)
        return self.advisor.settings(self._requester(request), query.country, _transports(query))

    @_route(app, "defaults")
    def defaults(self, request: Request) -> object:
        return self.advisor.defaults(self._requester(request), _transports(_decode(request, TransportsQuery)))

    @_route(app, "builtin")
    def builtin(self, request: Request) -> object:
        return self.advisor.builtin_lines(_transports(_decode(request, TransportsQuery)))

    @_route(app, "map")
    def map(self, request: Request) -> object:
        return self.advisor.policy.countries

    @_route(app, "countries")
    def countries(self, request: Request) -> object:
        return list(self.advisor.policy.countries)

    def _requester(self, request: Request) -> Requester:
        return Requester(self.peers.address(request), request.getHeader(b"shim-token") or b"")


def _decode(request: Request, kind: type[_Query]) -> _Query:
    body = request.content.read().strip()
    try:
        return kind() if body in (b"", b"null") else msgspec.json.decode(body, type=kind)
    except msgspec.ValidationError as error:
        raise MoatError(400, f"Not valid request: {error}") from None
    except (ValueError, RecursionError):
        raise MoatError(400, "Not valid request: the body is not JSON") from None


def _transports(query: TransportsQuery) -> set[str]:
    return {transport.lower() for transport in query.transports or ()}
