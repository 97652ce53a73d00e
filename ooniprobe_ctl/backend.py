"""Clients for a bouncer, which names the test helpers, and a collector, which takes measurements."""

import re
from typing import Any, TypeVar
from urllib.parse import quote, urlsplit

import msgspec
from twisted.internet.interfaces import IReactorTime

from daemonkit.dialing import is_onion
from daemonkit.errors import quoted
from daemonkit.fetch import FetchError, Http, Refused, fetch
from ooniprobe_ctl.nettests import Helper

BOUNCER_SECONDS = 30
# Long enough for a large measurement to cross Tor.
COLLECTOR_SECONDS = 120

_REPORT_KEYS = (
    "data_format_version",
    "probe_asn",
    "probe_cc",
    "software_name",
    "software_version",
    "test_name",
    "test_version",
    "test_start_time",
)
_T = TypeVar("_T")


def web_url(text: str) -> str:
    """Check the URL of a service. Raises ValueError."""
    url = text.strip()
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https", "httpo") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if (
        not valid
        or not re.fullmatch(r"[!-~]{1,2048}", url)
        or not re.fullmatch(r"[\w.:\[\]-]+", parts.netloc)
    ):
        raise ValueError("expected an http://, https:// or httpo:// URL, in ASCII and with no password")
    if parts.scheme == "httpo" and not is_onion(parts.hostname or ""):
        raise ValueError("an httpo:// URL must name a .onion host")
    return url


def base_url(text: str) -> str:
    """A `web_url` to which paths are added."""
    if "?" in text or "#" in text:
        raise ValueError("expected a base URL, with no ? or #")
    return web_url(text).rstrip("/")


class _OpenedReport(msgspec.Struct):
    report_id: str
    supported_formats: list[str] = []


class _Accepted(msgspec.Struct):
    measurement_uid: str | None = None


class Backend:
    """Every call may fail with FetchError."""

    def __init__(self, http: Http, clock: IReactorTime, url: str) -> None:
        self._http, self._clock, self._url = http, clock, url

    async def helpers(self) -> dict[str, list[Helper]]:
        listed = await self._call("GET", "/api/v1/test-helpers", None, dict[str, Any], BOUNCER_SECONDS)
        helpers = {}
        for name, choices in listed.items():
            try:
                helpers[name] = msgspec.convert(choices, list[Helper])
            except msgspec.ValidationError:
                # A kind of helper that we do not know must not cost us the others.
                continue
        return helpers

    async def open_report(self, measurement: bytes) -> str:
        """The id of a new report, for this measurement and others of the same nettest and run."""
        fields = msgspec.json.decode(measurement, type=dict[str, msgspec.Raw])
        body = {"format": "json"} | {key: fields[key] for key in _REPORT_KEYS}
        opened = await self._call("POST", "/report", body, _OpenedReport)
        if "json" not in opened.supported_formats:
            raise FetchError("it does not take measurements in JSON")
        if not 0 < len(opened.report_id) <= 256:
            raise FetchError(f"it gave the report the id {quoted(opened.report_id)}")
        return opened.report_id

    async def submit(self, report_id: str, measurement: bytes) -> str | None:
        """The collector's name for the measurement."""
        body = {"format": "json", "content": msgspec.Raw(measurement)}
        accepted = await self._call("POST", f"/report/{quote(report_id, safe='')}", body, _Accepted)
        return accepted.measurement_uid and accepted.measurement_uid[:256]

    async def close_report(self, report_id: str) -> None:
        await self._call("POST", f"/report/{quote(report_id, safe='')}/close", {}, dict[str, Any])

    async def _call(
        self, method: str, path: str, body: object, kind: type[_T], timeout: float = COLLECTOR_SECONDS
    ) -> _T:
        reply = await fetch(
            self._http,
            self._clock,
            method,
            self._url + path,
            headers=None if body is None else {"content-type": "application/json"},
            body=None if body is None else msgspec.json.encode(body),
            timeout=timeout,
        )
        if reply.status != 200:
            raise Refused(reply.status)
        try:
            return msgspec.json.decode(reply.body, type=kind)
        except (ValueError, RecursionError):
            raise FetchError("its reply is not the JSON that OONI's protocol defines") from None
