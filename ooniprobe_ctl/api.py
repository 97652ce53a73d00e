"""The routes of ooniprobe's HTTP control interface, and our additions to it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec
from msgspec.json import encode

from daemonkit import VERSION
from daemonkit.errors import HttpError, UserError
from daemonkit.web.api import HTML, JSON, Api, NoRoute, body_limit, make_app
from daemonkit.web.negotiation import preferred_type
from daemonkit.web.request import Request
from daemonkit.web.streaming import send_chunks
from ooniprobe_ctl import messages
from ooniprobe_ctl.access import check_access
from ooniprobe_ctl.consent import Wishes
from ooniprobe_ctl.control import Control
from ooniprobe_ctl.countries import country_code, country_names
from ooniprobe_ctl.nettests import INettest, explain, find
from ooniprobe_ctl.plans import Plan, plan_nettest
from ooniprobe_ctl.resources import UpdateFailed
from ooniprobe_ctl.results.record import Kind, iso_time
from ooniprobe_ctl.results.store import Result
from ooniprobe_ctl.runs import CannotStart, Run

MAX_START_BYTES = 8 * 2**20
EXTENSIONS = ("countries", "measurements", "ndjson", "result-summary", "status")

_NDJSON = "application/x-ndjson"
_PAGE = Path(__file__).with_name("page")
_MEDIA_TYPES = {".css": b"text/css", ".js": b"text/javascript", ".svg": b"image/svg+xml"}
_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_T = TypeVar("_T")
_Handler = TypeVar("_Handler", bound=Callable[..., Any])


class _NotFound(HttpError):
    def __init__(self) -> None:
        super().__init__(404, "Resource Not Found")


@contextmanager
def _failing_as(status: int, heading: str) -> Iterator[None]:
    """The specification gives each route its own status and heading for trouble."""
    try:
        yield
    except (UserError, UpdateFailed, OSError) as error:
        raise HttpError(status, f"{heading}{getattr(error, 'strerror', error)}") from None


class OonidApi(Api):
    app = make_app()
    reply_headers = {
        b"content-type": JSON,
        b"ooni-protocol-version": b"0",
        b"cache-control": b"no-store",
        b"content-security-policy": _POLICY,
        b"cross-origin-resource-policy": b"same-origin",
        b"x-content-type-options": b"nosniff",
    }

    @staticmethod
    def _route(path: str, method: str = "GET", *, app: Any = app) -> Callable[[_Handler], _Handler]:
        """Routes and authorizes at once, so that neither can be forgotten."""

        def register(handler: _Handler) -> _Handler:
            @wraps(handler)
            def guarded(api: "OonidApi", request: Request, **segments: Any) -> Any:
                check_access(request, api.peers, api.token)
                return handler(api, request, **segments)

            return cast(_Handler, app.route(path, methods=[method])(guarded))

        return register

    def __init__(self, control: Control, *, token: str | None = None, trusted_hops: int = 0) -> None:
        super().__init__(trusted_hops=trusted_hops, registry=control.registry)
        self.token = token
        self._control, self._disk, self._runner, self._store = (
            control,
            control.disk,
            control.runner,
            control.store,
        )
        self._page = {path.name: path.read_bytes() for path in _PAGE.iterdir() if path.is_file()}

    def health(self) -> Mapping[str, object]:
        return {"status": "ok" if self._store.has_room else "degraded"}

    def check_metrics_access(self, request: Request) -> None:
        check_access(request, self.peers, self.token)

    def error_body(self, request: Request, error: HttpError) -> bytes:
        request.setHeader(b"content-type", JSON)
        missing = isinstance(error, NoRoute) and error.status == 404
        return encode(
            {"error_code": error.status, "error_message": _NotFound().message if missing else error.message}
        )

    @app.route("/", methods=["GET"])
    def page(self, request: Request) -> bytes:
        request.setHeader(b"content-type", HTML)
        return self._page["index.html"]

    @app.route("/static/<name>", methods=["GET"])
    def static(self, request: Request, name: str) -> bytes:
        if name not in self._page or Path(name).suffix not in _MEDIA_TYPES:
            raise _NotFound
        request.setHeader(b"content-type", _MEDIA_TYPES[Path(name).suffix] + b"; charset=utf-8")
        return self._page[name]

    @_route("/version")
    def version(self, request: Request) -> bytes:
        return encode(
            {
                "versions": [0],
                "extensions": EXTENSIONS,
                "software_name": "waypost",
                "software_version": VERSION,
            }
        )

    @_route("/status")
    def status(self, request: Request) -> bytes:
        resources = self._control.resources
        return encode(
            {
                "runs": [messages.describe_run(run) for run in self._runner.active.values()],
                "upload": messages.describe_upload(self._control.consent.destination(Wishes(), Wishes())),
                "storage": {"used": self._store.used, "quota": self._store.quota},
                "resources": {
                    "lists": bool(resources.downloaded_list("global")),
                    "geoip": bool(resources.geoip_files),
                },
            }
        )

    @_route("/countries")
    def countries(self, request: Request) -> bytes:
        return encode([{"code": code, "name": name} for code, name in country_names().items()])

    @_route("/decks")
    async def list_decks(self, request: Request) -> bytes:
        with _failing_as(500, "Internal Server Error - "):
            decks = await self._disk.read(self._control.library.decks)
        destination = self._control.consent.destination
        return encode([messages.describe_deck(deck, destination(Wishes(), deck.wishes)) for deck in decks])

    @_route("/decks", "POST")
    async def generate_deck(self, request: Request) -> bytes:
        fields = messages.parse_object(request.content.read())
        given = fields.pop("country", None)
        messages.refuse_others(fields)
        if not isinstance(given, str | None):
            raise messages.invalid_argument("country", "expected a two-letter code")
        try:
            country = None if given is None else country_code(given)
        except ValueError as error:
            raise messages.bad_request(error) from None
        with _failing_as(500, "Internal Error - oonideckgen: "):
            return encode({"deck_id": await self._control.generate_deck(country)})

    @_route("/decks/<deck_id>")
    async def deck_progress(self, request: Request, deck_id: str) -> bytes:
        if ("deck", deck_id) not in self._runner.active:
            await self._deck_path(deck_id)
        run = self._runner.active.get(("deck", deck_id))
        return encode(messages.deck_progress(run, self._store.latest("deck", deck_id)))

    @_route("/decks/<deck_id>/start", "POST")
    async def start_deck(self, request: Request, deck_id: str) -> bytes:
        path = await self._deck_path(deck_id)
        fields = messages.parse_object(request.content.read())
        wishes = messages.take_wishes(fields)
        messages.refuse_others(fields)
        with _failing_as(500, "Unable to handle request - oonid: "):
            plan = await self._disk.read(self._control.library.plan, path)
        run = await self._start(plan, wishes)
        return encode(
            {
                "current_nettest": run.current_nettest,
                "time_started": iso_time(run.record.started),
                "result_id": run.record.id,
            }
        )

    @_route("/decks/<deck_id>/stop")
    async def stop_deck(self, request: Request, deck_id: str) -> bytes:
        if ("deck", deck_id) not in self._runner.active:
            await self._deck_path(deck_id)
        return await self._stop(request, "deck", deck_id, "Deck is not running")

    @_route("/tests")
    def list_tests(self, request: Request) -> bytes:
        return encode([messages.describe_nettest(nettest) for nettest in self._control.nettests.values()])

    @_route("/tests/<test_id>")
    def test_progress(self, request: Request, test_id: str) -> bytes:
        name = self._nettest(test_id).id
        run = self._runner.active.get(("nettest", name))
        return encode(messages.nettest_progress(run, self._store.latest("nettest", name)))

    @_route("/tests/<test_id>/start", "POST")
    @body_limit(MAX_START_BYTES)
    async def start_test(self, request: Request, test_id: str) -> bytes:
        nettest = self._nettest(test_id)
        fields = messages.parse_object(request.content.read())
        wishes = messages.take_wishes(fields)
        try:
            plan = await self._disk.read(plan_nettest, nettest, fields)
        except ValueError as error:
            raise messages.bad_request(error) from None
        run = await self._start(plan, wishes)
        return encode(messages.nettest_progress(run, None) | {"result_id": run.record.id})

    @_route("/tests/<test_id>/stop")
    async def stop_test(self, request: Request, test_id: str) -> bytes:
        return await self._stop(request, "nettest", self._nettest(test_id).id, "nettest is not running")

    @_route("/results")
    def list_results(self, request: Request) -> bytes:
        ended = (
            result for result in self._store.newest_first() if not self._runner.is_writing(result.record)
        )
        return encode([messages.describe_result(result) for result in ended])

    @_route("/results/<result_id>")
    async def summary(self, request: Request, result_id: str) -> None:
        result = self._result(result_id)
        await self._stream(
            request, messages.summary_chunks(messages.describe_result(result), result.folder.entries())
        )

    @_route("/results/<result_id>/nettest/<test_id>")
    async def nettest_measurements(self, request: Request, result_id: str, test_id: str) -> None:
        result = self._result(result_id)
        # The plugin that made a result may have been removed since.
        name = test_id if test_id in result.record.nettests else self._nettest(test_id).id
        if name not in result.record.nettests:
            raise _NotFound
        await self._send_measurements(request, result.folder.measurements(name))

    @_route("/results/<result_id>/measurements")
    async def all_measurements(self, request: Request, result_id: str) -> None:
        await self._send_measurements(request, self._result(result_id).folder.measurements(None))

    @_route("/results/<result_id>/measurements/<int(max=999999999):number>")
    async def one_measurement(self, request: Request, result_id: str, number: int) -> bytes:
        with _failing_as(500, "Internal Server Error - could not read the result: "):
            found = await self._disk.read(self._result(result_id).folder.measurement, number)
        if found is None:
            raise _NotFound
        entry, measurement = found
        nettest = self._control.nettests.get(entry.nettest)
        evidence = explain(nettest, msgspec.json.decode(measurement)).evidence if nettest else ()
        return encode(
            messages.describe_verdict(number, entry)
            | {"evidence": evidence, "measurement": msgspec.Raw(measurement)}
        )

    @_route("/results/<result_id>/delete")
    async def delete_result(self, request: Request, result_id: str) -> bytes:
        _refuse_mere_look(request)
        result = self._result(result_id)
        if self._runner.is_writing(result.record):
            raise HttpError(503, "Unable to handle request - the run has not ended; stop it first")
        with _failing_as(503, "Unable to handle request - could not delete the result: "):
            await self._control.delete(result)
        return _no_content(request)

    @_route("/resources/update", "POST")
    async def update_resources(self, request: Request) -> bytes:
        fields = messages.parse_object(request.content.read())
        geoip, inputs = (
            messages.take_flag(fields, "update_geoIP"),
            messages.take_flag(fields, "update_inputs"),
        )
        messages.refuse_others(fields)
        if geoip is None and inputs is None:
            raise messages.bad_request("expected the argument 'update_geoIP' or 'update_inputs'")
        with _failing_as(503, "Unable to handle request - "):
            await self._control.update_resources(geoip=bool(geoip), inputs=bool(inputs))
        return _no_content(request)

    async def _deck_path(self, deck_id: str) -> Path:
        with _failing_as(500, "Internal Server Error - "):
            paths = await self._disk.read(self._control.library.paths)
        return _found(paths.get(deck_id))

    def _nettest(self, test_id: str) -> INettest:
        return _found(find(self._control.nettests, test_id))

    def _result(self, result_id: str) -> Result:
        return _found(self._store.get(result_id))

    async def _start(self, plan: Plan, wishes: Wishes) -> Run:
        try:
            return await self._runner.start(plan, wishes)
        except CannotStart as error:
            raise HttpError(503, f"Unable to handle request - {error}") from None

    async def _stop(self, request: Request, kind: Kind, subject: str, if_idle: str) -> bytes:
        _refuse_mere_look(request)
        run = self._runner.active.get((kind, subject))
        if run is None:
            raise HttpError(400, f"Invalid Request - {if_idle}")
        await run.stop()
        return _no_content(request)

    async def _send_measurements(self, request: Request, measurements: Iterator[bytes]) -> None:
        if preferred_type(request, "application/json", _NDJSON) == _NDJSON:
            request.setHeader(b"content-type", _NDJSON.encode())
            await self._stream(
                request, messages.joined(b"", (line + b"\n" for line in measurements), b"", b"")
            )
        else:
            await self._stream(request, messages.joined(b"[", measurements, b",\n", b"]\n"))

    async def _stream(self, request: Request, chunks: Iterator[bytes]) -> None:
        with _failing_as(500, "Internal Server Error - could not read the result: "):
            await send_chunks(request, self._disk.stream(chunks))


def _found(value: _T | None) -> _T:
    if value is None:
        raise _NotFound
    return value


def _refuse_mere_look(request: Request) -> None:
    """A HEAD, or a browser that loads a URL while it is still being typed, must change nothing."""
    if request.method == b"HEAD" or request.getHeader(b"sec-purpose"):
        raise HttpError(405, "this path takes only a plain GET", {b"allow": b"GET"})


def _no_content(request: Request) -> bytes:
    request.setResponseCode(204)
    return b""
