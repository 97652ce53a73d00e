"""Every result, and the quota that they share."""

import re
import secrets
from collections import deque
from datetime import UTC, datetime
from pathlib import Path

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from daemonkit.textfile import FileError
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.results.folder import Folder, NewerFormat
from ooniprobe_ctl.results.record import Entry, Kind, Receipt, Record

_ID = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{8}")
_log = Logger()


class QuotaExceeded(Exception):
    def __init__(self) -> None:
        super().__init__("results that were not submitted fill the quota; delete some, or raise --quota")


class Result:
    def __init__(self, record: Record, folder: Folder, disk: Disk, size: int = 0) -> None:
        self.record, self.folder, self.size = record, folder, size
        self._disk = disk
        self._waiting: deque[tuple[Entry, bytes]] = deque()
        self._write_error: OSError | None = None

    def save(self) -> Deferred[None]:
        return self._disk.write(self.folder.save, self.record)

    def append(self, entry: Entry, measurement: bytes) -> Deferred[None]:
        """Fires once the measurement is on disk. Those that end together share one sync."""
        self._waiting.append((entry, measurement))
        return self._disk.write(self._write_waiting)

    def _write_waiting(self) -> None:
        batch = [self._waiting.popleft() for _ in range(len(self._waiting))]
        if self._write_error is not None:
            # The caller's measurement may have been in the batch that failed.
            raise self._write_error
        if not batch:
            return
        try:
            self.size += self.folder.append(batch)
        except OSError as error:
            self._write_error = error
            raise
        self.record.count(entry for entry, _ in batch)

    def add_receipt(self, receipt: Receipt) -> Deferred[None]:
        def write() -> None:
            self.size += self.folder.add_receipt(receipt)
            self.record.sent += 1

        return self._disk.write(write)


class ResultStore:
    def __init__(self, directory: Path, disk: Disk, quota: int) -> None:
        """Blocks while it reads the records. Raises UserError if one is from a newer release."""
        self._directory, self._disk, self.quota = directory, disk, quota
        directory.mkdir(mode=0o700, exist_ok=True)
        loaded = (self._load(Folder(path)) for path in directory.iterdir() if _ID.fullmatch(path.name))
        oldest_first = sorted(filter(None, loaded), key=lambda result: result.record.serial)
        self._results = {result.folder.path.name: result for result in oldest_first}
        self._serial = oldest_first[-1].record.serial if oldest_first else 0

    def _load(self, folder: Folder) -> Result | None:
        try:
            if record := folder.load():
                return Result(record, folder, self._disk, folder.size())
            folder.remove()
        except NewerFormat:
            raise
        except (FileError, OSError) as error:
            _log.error("Leaving out a result that cannot be read: {error}", error=str(error))
        return None

    def get(self, result_id: str) -> Result | None:
        return self._results.get(result_id)

    def newest_first(self) -> list[Result]:
        return list(reversed(self._results.values()))

    def latest(self, kind: Kind, subject: str) -> Record | None:
        records = (result.record for result in self.newest_first())
        return next((record for record in records if (record.kind, record.subject) == (kind, subject)), None)

    @property
    def used(self) -> int:
        return sum(result.size for result in self._results.values())

    @property
    def has_room(self) -> bool:
        """Whether a run could start, after any evictions."""
        return (
            sum(result.size for result in self._results.values() if not result.record.submitted) < self.quota
        )

    def next_name(self, now: float) -> tuple[str, int]:
        """The id and serial number for a new record."""
        self._serial += 1
        return f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(4)}", self._serial

    async def create(self, record: Record) -> Result:
        await self.make_room()
        result = Result(record, Folder(self._directory / record.id), self._disk)
        await self._disk.write(result.folder.create, record)
        result.size = await self._disk.read(result.folder.size)
        self._results[record.id] = result
        return result

    async def make_room(self) -> None:
        """Evict submitted results, oldest first, until the rest are under the quota."""
        while self.used >= self.quota:
            if not self.has_room:
                raise QuotaExceeded
            await self.delete(next(result for result in self._results.values() if result.record.submitted))

    async def delete(self, result: Result) -> None:
        await self._disk.write(result.folder.remove).addCallback(
            lambda _: self._results.pop(result.record.id, None)
        )
