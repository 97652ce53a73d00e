"""A treq client for oonid."""

from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from daemonkit.dialing import make_http
from daemonkit.fetch import FetchError, Http, fetch, open_response, read_body, stream_body, within

__all__ = ["OonidClient", "OonidError"]

DEFAULT_URL = "http://127.0.0.1:8842"
MAX_REPLY_BYTES = 64 * 2**20
# For a download of results or resources.
LONG_SECONDS = 1800

Json = dict[str, Any]


class OonidError(FetchError):
    """oonid refused a request. The message is its ``error_message``."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class OonidClient:
    """Replies are the API's JSON, as plain lists and dicts. Every call may fail with FetchError."""

    def __init__(
        self,
        reactor: Any,
        url: str = DEFAULT_URL,
        *,
        http: Http = None,
        token: str | None = None,
        timeout: float = 120,
    ) -> None:
        self._clock, self._url, self._timeout = reactor, url.rstrip("/"), timeout
        self._http = http or make_http(reactor)
        self._headers = {"authorization": f"Bearer {token}"} if token else {}

    def version(self) -> Deferred[Json]:
        return self._call("version")

    def status(self) -> Deferred[Json]:
        return self._call("status")

    def decks(self) -> Deferred[list[Json]]:
        return self._call("decks")

    def generate_deck(self, country: str | None = None) -> Deferred[str]:
        """The deck's id. Without a ``country``, oonid detects it."""
        reply: Deferred[Json] = self._call("decks", body={"country": country} if country else {})
        return reply.addCallback(lambda fields: str(fields["deck_id"]))

    def start_deck(
        self, deck_id: str, *, collector: bool | str = False, bouncer: str | None = None
    ) -> Deferred[Json]:
        """Unlike the API itself, this uploads nothing unless ``collector`` is true or a URL."""
        return self._call("decks", deck_id, "start", body=_backend(collector, bouncer))

    def stop_deck(self, deck_id: str) -> Deferred[None]:
        return self._call("decks", deck_id, "stop")

    def deck_progress(self, deck_id: str) -> Deferred[Json]:
        return self._call("decks", deck_id)

    def tests(self) -> Deferred[list[Json]]:
        return self._call("tests")

    def start_test(
        self,
        test_id: str,
        arguments: Json | None = None,
        *,
        collector: bool | str = False,
        bouncer: str | None = None,
    ) -> Deferred[Json]:
        return self._call("tests", test_id, "start", body=(arguments or {}) | _backend(collector, bouncer))

    def stop_test(self, test_id: str) -> Deferred[None]:
        return self._call("tests", test_id, "stop")

    def test_progress(self, test_id: str) -> Deferred[Json]:
        return self._call("tests", test_id)

    def wait(
        self, result_id: str, on_progress: Callable[[Json], object] = lambda run: None
    ) -> Deferred[Json]:
        """The `summary` of a run, once it has ended. ``on_progress`` gets its entry in `status`."""

        async def poll() -> Json:
            while runs := [run for run in (await self.status())["runs"] if run["result"] == result_id]:
                on_progress(runs[0])
                await deferLater(self._clock, 0.25)
            return await self.summary(result_id)

        return Deferred.fromCoroutine(poll())

    def results(self) -> Deferred[list[Json]]:
        return self._call("results")

    def summary(self, result_id: str) -> Deferred[Json]:
        return self._call("results", result_id)

    def evidence(self, result_id: str, number: int) -> Deferred[Json]:
        """One of the summary's verdicts, with its ``evidence`` and its ``measurement``."""
        return self._call("results", result_id, "measurements", str(number))

    def measurements(
        self,
        result_id: str,
        test_id: str,
        receive: Callable[[Json], object],
        *,
        timeout: float = LONG_SECONDS,
    ) -> Deferred[None]:
        """Pass each measurement to ``receive`` as it arrives, so that only one is held at a time."""
        partial = bytearray()

        def split(data: bytes) -> None:
            partial.extend(data)
            if b"\n" in data:
                *lines, partial[:] = partial.split(b"\n")
                for line in lines:
                    receive(_decode(200, bytes(line)))
            if len(partial) > MAX_REPLY_BYTES:
                raise FetchError(f"a measurement is larger than the limit of {MAX_REPLY_BYTES:,} bytes")

        async def download() -> None:
            url = self._address("results", result_id, "nettest", test_id)
            headers = self._headers | {"accept": "application/x-ndjson"}
            response = await open_response(self._http, "GET", url, headers=headers)
            if response.code != 200:
                raise _refusal(response.code, await read_body(response, 2**16))
            await stream_body(response, split)
            if partial:
                raise FetchError("the reply ended in the middle of a measurement")

        return within(self._clock, timeout, Deferred.fromCoroutine(download()))

    def delete(self, result_id: str) -> Deferred[None]:
        return self._call("results", result_id, "delete")

    def update_resources(self, *, geoip: bool = True, inputs: bool = True) -> Deferred[None]:
        body = {"update_geoIP": geoip, "update_inputs": inputs}
        return self._call("resources", "update", body=body, timeout=LONG_SECONDS)

    def _address(self, *segments: str) -> str:
        return "/".join([self._url, *(quote(segment, safe="") for segment in segments)])

    def _call(self, *segments: str, body: Json | None = None, timeout: float | None = None) -> Deferred[Any]:
        return fetch(
            self._http,
            self._clock,
            "GET" if body is None else "POST",
            self._address(*segments),
            headers=self._headers | ({} if body is None else {"content-type": "application/json"}),
            body=None if body is None else msgspec.json.encode(body),
            timeout=timeout or self._timeout,
            max_bytes=MAX_REPLY_BYTES,
        ).addCallback(lambda reply: _decode(reply.status, reply.body))


def _backend(collector: bool | str, bouncer: str | None) -> Json:
    return {"collector": collector} | ({"bouncer": bouncer} if bouncer else {})


def _decode(status: int, body: bytes) -> Any:
    if status not in (200, 204):
        raise _refusal(status, body)
    try:
        return None if status == 204 else msgspec.json.decode(body)
    except (ValueError, RecursionError):
        raise FetchError("the reply is not JSON, so this may not be oonid") from None


class _Refusal(msgspec.Struct):
    error_message: str


def _refusal(status: int, body: bytes) -> OonidError:
    try:
        return OonidError(status, msgspec.json.decode(body, type=_Refusal).error_message[:1000])
    except (ValueError, RecursionError):
        return OonidError(status, f"the reply has status {status}, and is not in oonid's form")
