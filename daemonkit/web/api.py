"""The base of every Klein API: common routes, body limits, and the one place where errors become replies."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import msgspec
from klein import Klein
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure
from twisted.web.iweb import IRequest
from twisted.web.resource import IResource, Resource
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from daemonkit import VERSION
from daemonkit.errors import HttpError, shortage
from daemonkit.web.peers import Peers
from daemonkit.web.request import Request

JSON = b"application/json"
TEXT = b"text/plain; charset=utf-8"
HTML = b"text/html; charset=utf-8"

_log = Logger()
_Body = TypeVar("_Body")
_Handler = TypeVar("_Handler", bound=Callable[..., Any])


def body_limit(size: int) -> Callable[[_Handler], _Handler]:
    """Sets the largest body that a route takes. It goes below ``@app.route``."""

    def mark(handler: _Handler) -> _Handler:
        handler.body_limit = size  # type: ignore[attr-defined]
        return handler

    return mark


class Api:
    """A subclass sets ``app = make_app()`` and adds routes to it.

    A handler returns bytes, or None if it wrote the reply itself, directly or through a Deferred
    or coroutine, which a hang-up cancels. It refuses a request by raising HttpError.
    """

    app: ClassVar[Klein]
    # On every reply, errors included, unless the handler sets another value. Names are lower case.
    reply_headers: ClassVar[Mapping[bytes, bytes]] = {b"content-type": JSON}

    def __init__(self, *, trusted_hops: int = 0, registry: CollectorRegistry | None = None) -> None:
        self.peers = Peers(trusted_hops)
        self.registry = CollectorRegistry() if registry is None else registry
        self._process_metrics = CollectorRegistry()
        ProcessCollector(registry=self._process_metrics)

    def resource(self) -> IResource:
        """This API for twisted.web, or for StubTreq."""
        return _ApiResource(self)

    def health(self) -> Mapping[str, object]:
        """The body of ``/healthz``. A daemon that serves with a part missing says ``degraded``."""
        return {"status": "ok"}

    def check_metrics_access(self, request: Request) -> None:
        """Raise HttpError here to keep ``/prometheus`` private."""

    def render_metrics(self, request: Request) -> bytes:
        self.check_metrics_access(request)
        request.setHeader(b"content-type", b"text/plain; version=0.0.4; charset=utf-8")
        return generate_latest(self.registry) + generate_latest(self._process_metrics)

    def error_body(self, request: Request, error: HttpError) -> bytes:
        """An error in this API's own form. The status is set already, and may be changed here."""
        request.setHeader(b"content-type", TEXT)
        return error.message.encode("utf-8", "replace") + b"\n"

    def refuse(self, request: Request, error: HttpError) -> bytes:
        request.setResponseCode(error.status)
        request.setHeader(b"x-content-type-options", b"nosniff")
        for name, value in error.headers.items():
            request.setHeader(name, value)
        return _with_length(self.error_body(request, error), request)

    def failed(self, request: Request, failure: Failure) -> bytes | None:
        """The reply to a request whose handler raised."""
        error = _as_http_error(failure)
        if request.startedWriting:
            # Ending the body normally would pass a part off as the whole.
            request.transport.abortConnection()
            return None
        return self.refuse(request, error)


class NoRoute(HttpError):
    """No route has this path (404), or none has it with this method (405)."""

    def __init__(self, cause: HTTPException) -> None:
        if isinstance(cause, MethodNotAllowed):
            allowed = ", ".join(sorted(cause.valid_methods or ()))
            super().__init__(405, f"this path takes only {allowed}", {b"allow": allowed.encode()})
        else:
            super().__init__(404, "there is nothing at this path")


def _as_http_error(failure: Failure) -> HttpError:
    error = failure.value
    if isinstance(error, HttpError):
        return error
    if isinstance(error, HTTPException):
        return NoRoute(error)
    if isinstance(error, CancelledError):
        return HttpError(503, "the request was cancelled")
    if cause := shortage(error):
        return HttpError(503, f"the server is short of resources: {cause}", {b"retry-after": b"5"})
    _log.failure("A handler failed", failure)
    return HttpError(500, "internal error")


def _with_length(body: _Body, request: Request) -> _Body:
    """Klein would send even a whole body in chunks."""
    if isinstance(body, bytes) and (body or request.method != b"HEAD") and not request.startedWriting:
        request.setHeader(b"content-length", b"%d" % len(body))
    return body


class _App(Klein):
    def execute_endpoint(self, endpoint: str, request: Any, *args: Any, **kwargs: Any) -> Any:
        result = super().execute_endpoint(endpoint, request, *args, **kwargs)
        if isinstance(result, Deferred):
            return result.addCallback(_with_length, request)
        return _with_length(result, request)


def make_app() -> Klein:
    """A Klein app with the routes that every daemon has. A final slash is optional on every path."""
    app = _App()
    app.url_map.strict_slashes = False
    app.url_map.merge_slashes = False

    @app.route("/healthz", methods=["GET"])
    def healthz(api: Api, request: Request) -> bytes:
        request.setHeader(b"content-type", JSON)
        return msgspec.json.encode(api.health())

    @app.route("/prometheus", methods=["GET"])
    def prometheus(api: Api, request: Request) -> bytes:
        return api.render_metrics(request)

    @app.route("/openapi.json", methods=["GET"])
    def openapi(api: Api, request: Request) -> bytes:
        request.setHeader(b"content-type", JSON)
        return openapi_document(Path(inspect.getfile(type(api))).with_name("openapi.yaml"))

    app.handle_errors(lambda api, request, failure: api.failed(request, failure))
    return app


@cache
def openapi_document(path: Path) -> bytes:
    """The ``openapi.yaml`` beside an API's module, with the common routes added."""
    import yaml

    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    document, common = (yaml.load(file.read_bytes(), loader) for file in (path, _COMMON_PATHS))
    document["info"]["version"] = VERSION
    document["paths"] = common | document["paths"]
    return msgspec.json.encode(document)


_COMMON_PATHS = Path(__file__).with_name("common_paths.yaml")


class _ApiResource(Resource):
    isLeaf = True

    def __init__(self, api: Api) -> None:
        super().__init__()
        self._headers = api.reply_headers
        self._routes = api.app.resource()

    def render(self, request: IRequest) -> Any:
        for name, value in self._headers.items():
            request.setHeader(name, value)
        return self._routes.render(request)
