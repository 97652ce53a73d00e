"""The public bridges that ship with Tor Browser, from a URL or a file."""

from pathlib import Path
from typing import Any

import msgspec
from twisted.application.service import Service
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit.fetch import FetchError, Http, download
from daemonkit.periodic import Periodic
from daemonkit.textfile import FileError, decode, parse_json, read_json, trim
from rdsys.distributors.cache import Cache
from rdsys.distributors.moat.circumvention import tidy_line
from rdsys.distributors.warmup import Warmup

REFRESH_SECONDS = 3600
RETRY_SECONDS = 60

Lines = dict[str, list[str]]

_log = Logger()


class _Document(msgspec.Struct):
    bridges: Lines


def read_builtin_source(name: str) -> str | Lines:
    """A URL as it is, or the lines in a file."""
    if name.lower().startswith(("http://", "https://")):
        return name
    path = Path(name.removeprefix("file://"))
    return _lines(read_json(path), path) if name else {}


def _lines(document: Any, source: Path | str) -> Lines:
    try:
        written = msgspec.convert(document, _Document).bridges
        bridges = {trim(name).lower(): list(map(tidy_line, lines)) for name, lines in written.items()}
        # JSON can spell half of a surrogate pair, which no reply could carry.
        msgspec.json.encode(bridges)
    except ValueError as error:
        raise FileError(source, str(error)) from None
    return bridges


class BuiltinBridges(Service):
    """Keeps the last good list from a URL, across restarts too."""

    def __init__(self, clock: IReactorTime, http: Http, cache: Cache[Lines], source: str | Lines) -> None:
        self._clock, self._http, self._cache = clock, http, cache
        self._fetching: Periodic | None = None
        self._rest = 0
        self.lines: Lines = {}
        self.failing = False
        self.warmup = Warmup(clock)
        self.use(source)

    def use(self, source: str | Lines) -> None:
        self._stop_fetching()
        if isinstance(source, str):
            self.lines, self._rest = self.lines or self._cache.load() or {}, 0
            self._fetching = Periodic(self._clock, RETRY_SECONDS, lambda: self._refresh(source), now=True)
            if self.running:
                self._fetching.startService()
        else:
            self.lines, self.failing = source, False
            self.warmup.end()

    def startService(self) -> None:
        super().startService()
        self.warmup.begin()
        if self._fetching is not None:
            self._fetching.startService()

    def stopService(self) -> None:
        super().stopService()
        self._stop_fetching()

    def _stop_fetching(self) -> None:
        if self._fetching is not None:
            self._fetching.stopService()
            self._fetching = None

    async def _refresh(self, url: str) -> None:
        self._rest -= RETRY_SECONDS
        if self._rest > 0:
            return
        try:
            self.lines = await self._download(url)
        except (FetchError, FileError) as error:
            if not self.failing:
                _log.warn("Cannot fetch builtin_bridges_url, and will keep trying: {error}", error=str(error))
            self.failing = True
        else:
            self._rest, self.failing = REFRESH_SECONDS, False
            self._cache.save(self.lines)
        self.warmup.end()

    async def _download(self, url: str) -> Lines:
        body = await download(self._http, self._clock, url)
        lines = _lines(parse_json(decode(body), "the reply"), "the reply")
        if not any(lines.values()):
            raise FetchError("the reply lists no bridge")
        return lines
