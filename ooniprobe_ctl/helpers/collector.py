"""The collector: it opens reports, and stores the measurements that probes send to them."""

import secrets
import time
from hashlib import sha256

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

from daemonkit.errors import HttpError
from daemonkit.storage import IDatabase, Schema, Transaction
from ooniprobe_ctl.helpers.messages import Measurement, decode

# A probe may be offline for long between opening a report and sending to it.
REPORT_SECONDS = 30 * 86400

SCHEMA = Schema(
    "collector",
    [
        """
        CREATE TABLE reports (
            id TEXT PRIMARY KEY, opened INTEGER NOT NULL, closed INTEGER NOT NULL
        ) WITHOUT ROWID;
        CREATE INDEX reports_by_age ON reports (opened);
        CREATE TABLE measurements (
            uid TEXT PRIMARY KEY,
            digest BLOB NOT NULL UNIQUE,
            report_id TEXT NOT NULL,
            test_name TEXT NOT NULL,
            content TEXT NOT NULL
        );
        CREATE INDEX measurements_by_report ON measurements (report_id);
        """
    ],
)


class Collector:
    """Every call may fail with HttpError. What it acknowledges is on disk."""

    def __init__(self, database: IDatabase, clock: IReactorTime, quota_bytes: int) -> None:
        self.database = database
        self._clock, self._quota_bytes = clock, quota_bytes

    def open_report(self, test_name: str, country: str, asn: str) -> Deferred[str]:
        now = int(self._clock.seconds())
        # OONI's form, in which the random part is all that lets a probe write to a report.
        parts = (_stamp(now), _plain(test_name), country.upper(), asn[2:], "n1", secrets.token_hex(12))
        report_id = "_".join(parts)

        def insert(transaction: Transaction) -> str:
            self._require_room(transaction, 0)
            transaction.execute("INSERT INTO reports VALUES (?, ?, 0)", (report_id, now))
            return report_id

        return self.database.write(insert)

    def close_report(self, report_id: str) -> Deferred[None]:
        def close(transaction: Transaction) -> None:
            if not transaction.execute("UPDATE reports SET closed = 1 WHERE id = ?", (report_id,)).rowcount:
                raise HttpError(404, "there is no such report")

        return self.database.write(close)

    def submit(self, content: bytes, report_id: str | None) -> Deferred[str]:
        """The measurement's uid. One that is sent twice, after a lost reply, is stored once."""
        now = self._clock.seconds()

        def insert(transaction: Transaction) -> str:
            if report_id is not None:
                report = transaction.execute(
                    "SELECT closed FROM reports WHERE id = ?", (report_id,)
                ).fetchone()
                if report is None or report[0]:
                    raise HttpError(404, "there is no such report, or it is closed")
            measurement, line = _parse(content)
            if report_id is not None and measurement.report_id != report_id:
                raise HttpError(400, "the measurement's report_id is not that of this report")
            digest = sha256(line.encode()).digest()
            if known := transaction.execute(
                "SELECT uid FROM measurements WHERE digest = ?", (digest,)
            ).fetchone():
                return str(known[0])
            self._require_room(transaction, len(content))
            uid = f"{_stamp(now)}_{_plain(measurement.test_name)}_{digest.hex()[:16]}"
            row = (uid, digest, measurement.report_id or "", measurement.test_name, line)
            transaction.execute("INSERT INTO measurements VALUES (?, ?, ?, ?, ?)", row)
            return uid

        return self.database.write(insert)

    def forget_old_reports(self) -> Deferred[object]:
        """Their measurements stay."""
        oldest = int(self._clock.seconds()) - REPORT_SECONDS
        return self.database.write(
            lambda transaction: (
                transaction.execute("DELETE FROM reports WHERE opened < ?", (oldest,)).rowcount
            )
        )

    def _require_room(self, transaction: Transaction, size: int) -> None:
        (used,) = transaction.execute(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        if used + size > self._quota_bytes:
            raise HttpError(503, "the collector's quota is used up", {b"retry-after": b"3600"})


def _parse(content: bytes) -> tuple[Measurement, str]:
    """The fields that are read, and the whole on one line."""
    if content.startswith(b'"'):
        content = decode(content, str).encode()
    measurement = decode(content, Measurement)
    try:
        return measurement, msgspec.json.format(content, indent=-1).decode()
    except (ValueError, RecursionError):
        raise HttpError(400, "the measurement is not UTF-8, or is nested too deeply") from None


def _stamp(seconds: float) -> str:
    return time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(seconds))


def _plain(test_name: str) -> str:
    return "".join(filter(str.isalnum, test_name))
