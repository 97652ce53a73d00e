"""The stored formats. A change that an older release would misread needs a new VERSION."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, Literal

import msgspec

VERSION = 1

Kind = Literal["deck", "nettest"]
Status = Literal["running", "stopped", "complete"]


def iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


class Destination(msgspec.Struct, frozen=True):
    """Where a run's measurements may go, as decided when it started."""

    collector: str | None = None
    # Whether the collector is one that only --publish allows.
    needs_publish: bool = False
    why_none: str | None = None


class Record(msgspec.Struct, kw_only=True):
    """One run."""

    version: int = VERSION
    id: str
    # Orders the results, which a clock that jumps would not.
    serial: int
    kind: Kind
    # The id of the deck or nettest.
    subject: str
    nettests: list[str]
    arguments: list[dict[str, Any]] = []
    started: float
    finished: float | None = None
    status: Status = "running"
    planned: int
    # How many measurements have each verdict.
    counts: dict[str, int] = {}
    probe_cc: str = "ZZ"
    probe_asn: str = "AS0"
    warnings: list[str] = []
    destination: Destination
    withheld: int = 0
    sent: int = 0
    upload_failure: str | None = None

    @property
    def measured(self) -> int:
        return sum(self.counts.values())

    @property
    def percentage(self) -> int:
        if self.status == "complete":
            return 100
        return min(99, 100 * self.measured // max(1, self.planned))

    @property
    def submitted(self) -> bool:
        return self.status != "running" and 0 < self.sent == self.measured - self.withheld

    @property
    def awaits_upload(self) -> bool:
        return self.destination.collector is not None and self.sent < self.measured - self.withheld

    def count(self, entries: Iterable["Entry"]) -> None:
        counts = Counter(self.counts)
        for entry in entries:
            counts[entry.verdict] += 1
            self.withheld += entry.withheld
        # Replaced whole, since another thread may be reading it.
        self.counts = dict(counts)


class Entry(msgspec.Struct):
    """One measurement's verdict, and its place in the file of measurements."""

    nettest: str
    input: str | None
    verdict: str
    summary: str
    # A test that could not run says nothing about the network, so no collector gets it.
    withheld: bool = False
    offset: int = 0
    length: int = 0


class Receipt(msgspec.Struct):
    """A collector's acknowledgement of the measurement with this number."""

    number: int
    report_id: str
    measurement_uid: str | None = None
