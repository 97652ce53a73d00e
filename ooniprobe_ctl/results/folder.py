"""One result's files. Everything here blocks.

Measurements are in plain files, and not in a database, so that deleting a result leaves no copy
in a journal or a free page, and works on a full disk. A measurement counts once its line in the
index is whole, and that line is written after the measurement is on disk.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TypeVar

import msgspec

from daemonkit.files import OWNER_ONLY, sync_directory, write_atomically
from daemonkit.textfile import FileError
from ooniprobe_ctl.results.record import VERSION, Entry, Receipt, Record

# Every stored measurement starts so, which lets a report id be put in without parsing the rest.
UNREPORTED = b'{"report_id":""'

_T = TypeVar("_T")


class NewerFormat(FileError):
    def __init__(self, path: Path, version: int, known: int) -> None:
        super().__init__(path, f"version {version} is from a newer Waypost; this one reads up to {known}")


class _Versioned(msgspec.Struct):
    version: int


def read_versioned(path: Path, kind: type[_T], known: int) -> _T:
    data = path.read_bytes()
    try:
        if (version := msgspec.json.decode(data, type=_Versioned).version) > known:
            raise NewerFormat(path, version, known)
        return msgspec.json.decode(data, type=kind)
    except ValueError as error:
        raise FileError(path, f"the file is damaged: {error}") from None


def with_report_id(measurement: bytes, report_id: str) -> bytes:
    return b'{"report_id":' + msgspec.json.encode(report_id) + measurement[len(UNREPORTED) :]


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._record = path / "result.json"
        self._measurements = path / "measurements.jsonl"
        self._index = path / "index.jsonl"
        self._receipts = path / "receipts.jsonl"

    def create(self, record: Record) -> None:
        self.path.mkdir(mode=0o700)
        try:
            for file in (self._measurements, self._index, self._receipts):
                file.touch(OWNER_ONLY)
            self.save(record)
        except OSError:
            shutil.rmtree(self.path, ignore_errors=True)
            raise
        sync_directory(self.path.parent)

    def save(self, record: Record) -> None:
        write_atomically(self._record, msgspec.json.encode(record))

    def load(self) -> Record | None:
        """None if a crash interrupted the folder's creation or deletion."""
        if not self._record.exists():
            return None
        record = read_versioned(self._record, Record, VERSION)
        if record.status == "running":
            record.status = "stopped"
            record.finished = max(record.started, self._index.stat().st_mtime)
            record.counts, record.withheld = {}, 0
            record.count(self.entries())
            record.warnings.append("oonid ended abruptly during this run.")
            with suppress(OSError):
                self.save(record)
        return record

    def remove(self) -> None:
        self._record.unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            shutil.rmtree(self.path)

    def size(self) -> int:
        return sum(file.stat().st_size for file in self.path.iterdir())

    def append(self, batch: Sequence[tuple[Entry, bytes]]) -> int:
        """Returns how many bytes that took."""
        start = offset = self._measurements.stat().st_size
        for entry, measurement in batch:
            entry.offset, entry.length = offset, len(measurement)
            offset += len(measurement) + 1
        _append_lines(self._measurements, [measurement for _, measurement in batch])
        lines = [msgspec.json.encode(entry) for entry, _ in batch]
        return offset - start + _append_lines(self._index, lines)

    def add_receipt(self, receipt: Receipt) -> int:
        return _append_lines(self._receipts, [msgspec.json.encode(receipt)])

    def entries(self) -> Iterator[Entry]:
        return _read_lines(self._index, Entry)

    def receipts(self) -> dict[int, Receipt]:
        return {receipt.number: receipt for receipt in _read_lines(self._receipts, Receipt)}

    def measurement(self, number: int) -> tuple[Entry, bytes] | None:
        entry = next(islice(self.entries(), number, None), None)
        return None if entry is None else (entry, self._read(entry, self.receipts().get(number)))

    def measurements(self, nettest: str | None) -> Iterator[bytes]:
        receipts = self.receipts()
        for number, entry in enumerate(self.entries()):
            if nettest in (None, entry.nettest):
                yield self._read(entry, receipts.get(number))

    def unsent(self) -> Iterator[tuple[int, Entry, bytes]]:
        receipts = self.receipts()
        for number, entry in enumerate(self.entries()):
            if number not in receipts and not entry.withheld:
                yield number, entry, self._read(entry, None)

    def _read(self, entry: Entry, receipt: Receipt | None) -> bytes:
        with self._measurements.open("rb", buffering=0) as file:
            measurement = os.pread(file.fileno(), entry.length, entry.offset)
        if len(measurement) != entry.length or not measurement.startswith(UNREPORTED):
            raise FileError(self._measurements.name, "the file is damaged or cut short")
        return with_report_id(measurement, receipt.report_id) if receipt else measurement


def _append_lines(path: Path, lines: Sequence[bytes]) -> int:
    data = b"\n".join(lines) + b"\n"
    descriptor = os.open(path, os.O_RDWR | os.O_APPEND)
    try:
        size = os.fstat(descriptor).st_size
        if size and os.pread(descriptor, 1, size - 1) != b"\n":
            # A crash tore the last line, and the new ones must not join it.
            data = b"\n" + data
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[os.write(descriptor, rest) :]
            os.fsync(descriptor)
        except OSError:
            os.ftruncate(descriptor, size)
            raise
    finally:
        os.close(descriptor)
    return len(data)


def _read_lines(path: Path, kind: type[_T]) -> Iterator[_T]:
    """Leaves out a line that is torn, or still being written."""
    decoder = msgspec.json.Decoder(kind)
    with path.open("rb") as file:
        for line in file:
            try:
                yield decoder.decode(line)
            except ValueError:
                continue
