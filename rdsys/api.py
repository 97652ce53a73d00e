"""The backend's routes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import msgspec
from werkzeug.routing import Rule

from daemonkit.errors import HttpError
from daemonkit.web.api import JSON, TEXT, Api, body_limit, make_app
from daemonkit.web.auth import bearer_token
from daemonkit.web.request import Request, query_text
from daemonkit.web.streaming import send_chunks
from rdsys import access, messages, syntax
from rdsys.backend import Backend
from rdsys.metrics import BackendMetrics
from rdsys.posting import Posting
from rdsys.resources import TBLINK, Bridge
from rdsys.scheduling import Scheduler
from rdsys.shelves import pool_reply
from rdsys.status import describe_bridge
from rdsys.streams import Stream, View
from rdsys.targets import Targets

MAX_POST_BYTES = 8 * 2**20
MAX_REPORT_BYTES = 512 * 2**10

_Body = TypeVar("_Body")


class BackendApi(Api):
    app = make_app()
    reply_headers = {b"content-type": JSON, b"cache-control": b"no-store"}

    def __init__(
        self, backend: Backend, schedulers: Sequence[Scheduler] = (), *, trusted_hops: int = 0
    ) -> None:
        super().__init__(trusted_hops=trusted_hops)
        self._backend, self._schedulers = backend, schedulers
        self._targets = Targets(backend)
        self._metrics = BackendMetrics(backend, schedulers)
        self.registry.register(self._metrics)

    @classmethod
    def at_paths(cls, paths: Mapping[str, str]) -> type["BackendApi"]:
        """This API with its routes moved as the config says."""
        app = make_app()
        for rule in cls.app.url_map.iter_rules():
            if rule.rule in paths:
                app.url_map.add(Rule(paths[rule.rule], endpoint=rule.endpoint, methods=rule.methods))
                app.endpoints[rule.endpoint] = cls.app.endpoints[rule.endpoint]
        return type(cls.__name__, (cls,), {"app": app, "__module__": __name__})

    def health(self) -> Mapping[str, object]:
        backend = self._backend
        troubles = [
            f"{key} is missing or looks damaged" for key in sorted(backend.inventory.reading.distrusted)
        ]
        troubles += [f"the {each.measure} tests have stopped" for each in self._schedulers if each.failing]
        if not backend.database.available:
            troubles.append("the database is unavailable")
        return {
            "status": "degraded" if troubles else "ok",
            "loaded": backend.has_bridges,
            "troubles": troubles,
        }

    @app.route("/resources", methods=["GET"])
    async def get_resources(self, request: Request) -> None:
        self._metrics.requests["/resources"] += 1
        current_view = await self._admit_reader(request)
        await self._backend.freshen()
        view, shelves = current_view(), self._backend.stock.shelves
        request.setHeader(messages.DIALECT_HEADER.encode(), view.dialect.encode())
        await send_chunks(
            request, pool_reply([shelves[key] for key in view.shelves if key in shelves], view.dialect)
        )

    @app.route("/resource-stream", methods=["GET"])
    async def stream_resources(self, request: Request) -> None:
        self._metrics.requests["/resource-stream"] += 1
        current_view = await self._admit_reader(request)
        view = current_view()

        def still_allowed() -> bool:
            try:
                return current_view() == view
            except HttpError:
                return False

        heartbeat = request.getHeader(messages.HEARTBEAT_HEADER.encode()) is not None
        if heartbeat:
            request.setHeader(messages.HEARTBEAT_HEADER.encode(), b"%d" % messages.HEARTBEAT_SECONDS)
        request.setHeader(messages.DIALECT_HEADER.encode(), view.dialect.encode())
        # Or nginx would sit on a small diff.
        request.setHeader(b"x-accel-buffering", b"no")
        stream = Stream(
            self._backend.pacer,
            lambda: request.transport.abortConnection(),
            still_allowed,
            heartbeat=heartbeat,
        )
        with self._backend.streams.serving(stream, view, self._backend.stock.shelves):
            await send_chunks(request, stream)

    async def _admit_reader(self, request: Request) -> Callable[[], View]:
        """A function that gives this reader's view under the config of the moment, or refuses it."""
        backend, token, local = self._backend, bearer_token(request), self.peers.is_local(request)
        self._names(request, backend.config.api_tokens)
        asked = _body(request, messages.ResourceRequest)
        origin, types = asked.request_origin.lower(), asked.resource_types or asked.resouce_types or []
        go_client = request.getHeader(b"token") is not None

        def current_view() -> View:
            names = access.token_names(backend.config.api_tokens, token, local=local)
            return access.view_for(backend.config, names, origin, types, go_client=go_client)

        await backend.ready(for_bridges=any(kind != TBLINK for _, kind in current_view().shelves))
        return current_view

    def _names(self, request: Request, tokens: Mapping[str, str]) -> list[str]:
        return access.token_names(tokens, bearer_token(request), local=self.peers.is_local(request))

    @app.route("/resources", methods=["POST"])
    @body_limit(MAX_POST_BYTES)
    async def post_resources(self, request: Request) -> bytes:
        self._metrics.requests["/resources"] += 1
        backend = self._backend
        names = self._names(request, backend.config.api_tokens)
        try:
            resources = await backend.offload(partial(messages.decode_resources, request.content.read()))
        except ValueError as error:
            raise HttpError(400, f"the body is not a list of resources: {error}") from None
        await backend.ready(for_bridges=any(isinstance(resource, Bridge) for resource in resources))
        posting = await backend.offload(partial(Posting, backend.inventory, names, resources))
        await backend.commit(partial(posting.store, now=backend.clock.seconds()))
        return b"{}"

    @app.route("/targets", methods=["GET"])
    async def get_targets(self, request: Request) -> bytes:
        probe = await self._admit_probe(request)
        lines = await self._targets.lines_for(probe, query_text(request, "country") or "")
        return msgspec.json.encode({"bridge_lines": lines})

    @app.route("/targets", methods=["POST"])
    @body_limit(MAX_REPORT_BYTES)
    async def post_targets(self, request: Request) -> bytes:
        probe = await self._admit_probe(request)
        await self._targets.report(probe, _body(request, list[messages.TargetReport]))
        return b"{}"

    async def _admit_probe(self, request: Request) -> str:
        self._metrics.requests["/targets"] += 1
        (probe,) = self._names(request, self._backend.config.probes)
        await self._backend.ready(for_bridges=True)
        return probe

    @app.route("/status", methods=["GET"])
    async def status(self, request: Request) -> bytes:
        self._metrics.requests["/status"] += 1
        try:
            fingerprint = syntax.parse_fingerprint(query_text(request, "id") or "")
        except ValueError:
            raise HttpError(400, "id must be a fingerprint or its SHA-1, in 40 hexadecimal digits") from None
        await self._backend.ready(for_bridges=True)
        if not (entries := self._backend.inventory.find(fingerprint)):
            raise HttpError(404, "no bridge has this id")
        request.setHeader(b"content-type", TEXT)
        request.setHeader(b"x-content-type-options", b"nosniff")
        return describe_bridge(fingerprint, entries, self._backend.stock.trust).encode()

    @app.route("/rdsys-backend-metrics", methods=["GET"])
    def metrics(self, request: Request) -> bytes:
        return self.render_metrics(request)


def _body(request: Request, shape: type[_Body]) -> _Body:
    try:
        return messages.decode_json(request.content.read(), shape)
    except ValueError as error:
        raise HttpError(400, f"the body is not the expected JSON: {error}") from None
