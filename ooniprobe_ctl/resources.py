"""The test lists and GeoIP databases, which are downloaded only when someone asks."""

import re
import shutil
from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from twisted.internet.defer import DeferredLock
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit import textfile
from daemonkit.fetch import FetchError, Http, Refused, download
from daemonkit.files import sync_directory, write_atomically
from daemonkit.geoip import GeoIP, tor_files
from daemonkit.textfile import FileError
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.urllists import list_lines

INPUTS_URL = "https://raw.githubusercontent.com/citizenlab/test-lists/master/lists"
GEOIP_URLS = (
    "https://download.db-ip.com/free/dbip-country-lite-{month}.mmdb.gz",
    "https://download.db-ip.com/free/dbip-asn-lite-{month}.mmdb.gz",
)
STARTER_LIST = Path(__file__).with_name("starter_urls.txt")
LIST_SECONDS = 30
GEOIP_SECONDS = 600
MAX_GEOIP_BYTES = 128 * 2**20

_LIKE_A_URL = re.compile(r"https?://|[\w-]+(\.[\w-]+)+(/|$)", re.IGNORECASE)
_log = Logger()


class UpdateFailed(Exception):
    """The old files are still in place."""


class _NotFound(UpdateFailed):
    pass


class Resources:
    def __init__(
        self,
        directory: Path,
        http: Http,
        clock: IReactorTime,
        disk: Disk,
        *,
        inputs_url: str | None = None,
        geoip_urls: Sequence[str] = (),
    ) -> None:
        self._http, self._clock, self._disk = http, clock, disk
        self._inputs_url, self._geoip_urls = inputs_url, geoip_urls or GEOIP_URLS
        self.inputs_dir, self._geoip_dir = directory / "inputs", directory / "geoip"
        self._staging = directory / "downloads"
        for folder in (self.inputs_dir, self._geoip_dir):
            folder.mkdir(mode=0o700, exist_ok=True)
        self._geoip: GeoIP | None = None
        self._loading, self._updating = DeferredLock(), DeferredLock()

    def downloaded_list(self, name: str) -> Path | None:
        """``name`` is ``global`` or a country code."""
        path = self.inputs_dir / f"{name.lower()}.csv"
        return path if path.exists() else None

    @property
    def geoip_files(self) -> list[Path]:
        return sorted(self._geoip_dir.glob("*.mmdb"))

    async def geoip(self) -> GeoIP:
        """Loaded on first use, since that takes a second or more on a small machine."""
        async with self._loading:
            if self._geoip is None:
                self._geoip = await self._disk.read(self._load_geoip)
            return self._geoip

    def forget_geoip(self) -> None:
        self._geoip = None

    def _load_geoip(self) -> GeoIP:
        for paths in (self.geoip_files, tor_files()):
            try:
                if paths:
                    return GeoIP(paths)
            except FileError as error:
                _log.error("Not using a GeoIP file: {error}", error=str(error))
        return GeoIP()

    async def complete_lists(self, country: str) -> None:
        """Fetch what a new deck lacks, but only for a user who has already chosen to download lists."""
        missing = [name for name in ("global", country) if name != "ZZ" and not self.downloaded_list(name)]
        if missing and (self._inputs_url or self.downloaded_list("global")):
            await self.update(lists=missing)

    async def update(self, *, lists: Iterable[str] = (), geoip: bool = False) -> None:
        """All or nothing: no file is replaced until every one has arrived and been read."""
        async with self._updating:
            try:
                await self._disk.write(self._empty_staging)
                for name in lists:
                    await self._stage_list(name.lower())
                for number, url in enumerate(self._geoip_urls if geoip else ()):
                    await self._stage_geoip(url, self._staging / f"{number}.mmdb")
                await self._disk.write(self._install)
            except OSError as error:
                raise UpdateFailed(f"cannot write the new files: {error.strerror}") from None
            finally:
                self._disk.write(shutil.rmtree, self._staging, True)
        if geoip:
            self.forget_geoip()

    def _empty_staging(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)
        self._staging.mkdir(mode=0o700)

    def _install(self) -> None:
        databases = {path.name for path in self._staging.glob("*.mmdb")}
        for path in list(self._staging.iterdir()):
            path.replace((self._geoip_dir if path.name in databases else self.inputs_dir) / path.name)
        for path in self.geoip_files:
            if databases and path.stem.isdecimal() and path.name not in databases:
                path.unlink()
        sync_directory(self.inputs_dir)
        sync_directory(self._geoip_dir)

    async def _stage_list(self, name: str) -> None:
        url = f"{self._inputs_url or INPUTS_URL}/{name}.csv"
        try:
            await self._stage(
                url, self._staging / f"{name}.csv", _check_list, textfile.MAX_FILE_BYTES, LIST_SECONDS
            )
        except _NotFound:
            # Many countries have no list.
            if name == "global":
                raise

    async def _stage_geoip(self, url: str, path: Path) -> None:
        stage: Callable[[str], Awaitable[None]] = partial(
            self._stage,
            path=path,
            check=lambda path: GeoIP([path]),
            max_bytes=MAX_GEOIP_BYTES,
            timeout=GEOIP_SECONDS,
        )
        today = datetime.fromtimestamp(self._clock.seconds(), UTC)
        try:
            await stage(url.replace("{month}", f"{today:%Y-%m}"))
        except _NotFound:
            if "{month}" not in url:
                raise
            # A month's files appear some time after it begins.
            await stage(url.replace("{month}", f"{today.replace(day=1) - timedelta(days=1):%Y-%m}"))

    async def _stage(
        self, url: str, path: Path, check: Callable[[Path], object], max_bytes: int, timeout: float
    ) -> None:
        # A query may hold a licence key.
        shown = url.partition("?")[0]
        try:
            content = await download(self._http, self._clock, url, timeout=timeout, max_bytes=max_bytes)
        except FetchError as error:
            kind = _NotFound if isinstance(error, Refused) and error.status == 404 else UpdateFailed
            raise kind(f'couldn\'t fetch "{shown}": {error}') from None
        await self._disk.write(write_atomically, path, content)
        try:
            await self._disk.read(check, path)
        except (FileError, ValueError) as error:
            raise UpdateFailed(f'couldn\'t use "{shown}": {getattr(error, "cause", error)}') from None


def _check_list(path: Path) -> None:
    """A block page or a login page arrives with status 200 too."""
    text = textfile.read_text(path)
    if text.lstrip().startswith("<") or not any(map(_LIKE_A_URL.match, dict(list_lines(text)).values())):
        raise ValueError("it is not a list of URLs")
