"""When each bridge is tested, and what is kept of the answer."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Literal

from twisted.logger import Logger

from daemonkit.storage import StorageUnavailable
from rdsys.backend import Backend
from rdsys.entries import Entry
from rdsys.records import Result, digest
from rdsys.resources import Bridge
from rdsys.store import batches
from rdsys.testers import BATCH_LINES, ITester, TesterError, Verdict

Measure = Literal["reach", "bandwidth"]

FIRST_RETRY_SECONDS = 2
LONGEST_RETRY_SECONDS = 300
# Or three intervals, if that is longer. Then a tester that has gone for good stops withholding anything.
RESULT_SECONDS = 24 * 3600

_log = Logger()


class Scheduler:
    """Feeds one tester. Results are stored, so instances that share a database also share the work."""

    def __init__(self, backend: Backend, measure: Measure) -> None:
        self.measure = measure
        self.tester: ITester | None = None
        self.failing = False
        self._backend, self._clock = backend, backend.clock
        self._stale_before = 0.0
        self._planned_for = -1
        self._pause = (0.0, 0.0)
        self._retry_seconds = FIRST_RETRY_SECONDS
        # When we asked about each line that the tester could not judge.
        self._unjudged: dict[str, float] = {}

    def use(self, tester: ITester | None) -> None:
        """Start over with this tester, and have it test every bridge."""
        self.tester, self.failing = tester, False
        self._stale_before, self._planned_for, self._pause = self._clock.seconds(), -1, (0, 0)

    async def run(self) -> None:
        """Test what is due. Call it often: it returns at once if nothing can be."""
        backend, tester, now = self._backend, self.tester, self._clock.seconds()
        paused = self._pause[0] <= now < self._pause[1]
        if tester is None or (paused and (self.failing or self._planned_for == backend.loads)):
            return
        self._planned_for = backend.loads
        due, next_due = await backend.offload(partial(self._plan, now))
        try:
            for batch in batches(due, BATCH_LINES):
                await self._test(tester, batch)
                # After a reload, new bridges go to the front.
                if self._planned_for != backend.loads:
                    break
        except (TesterError, StorageUnavailable) as error:
            self._back_off(error)
        else:
            self._pause = (now, now if due else next_due)

    def _back_off(self, error: Exception) -> None:
        now, delay = (
            self._clock.seconds(),
            min(self._retry_seconds, self._backend.config.retest_failed_seconds),
        )
        if not self.failing:
            _log.warn("The {measure} tests have stopped: {cause}", measure=self.measure, cause=str(error))
        self.failing, self._pause = True, (now, now + delay)
        self._retry_seconds = min(2 * self._retry_seconds, LONGEST_RETRY_SECONDS)

    def _result(self, entry: Entry) -> Result | None:
        return entry.reach if self.measure == "reach" else entry.bandwidth

    def _testable(self, fingerprint: str) -> Iterator[tuple[Bridge, Entry]]:
        for entry in self._backend.inventory.entries.get(fingerprint, ()):
            if entry.testable and isinstance(entry.resource, Bridge):
                yield entry.resource, entry

    def _due_at(self, bridge: Bridge, entry: Entry, now: float) -> float:
        config, result = self._backend.config, self._result(entry)
        asked_at, passed = (result.asked_at, result.functional and not entry.slow) if result else (0, False)
        if self._unjudged and (unjudged_at := self._unjudged.get(bridge.line, 0)) > asked_at:
            asked_at, passed = unjudged_at, False
        # A time in the future means that the clock has been put back.
        if not asked_at or asked_at < self._stale_before <= now or asked_at > now + 60:
            return min(asked_at, now)
        return asked_at + (config.retest_seconds if passed else config.retest_failed_seconds)

    def _plan(self, now: float) -> tuple[list[Bridge], float]:
        """The bridges that are due, with the untested first, and when the next one will be."""
        untested: list[Bridge] = []
        again: list[Bridge] = []
        next_due, unjudged = math.inf, {}
        for fingerprint in self._backend.inventory.reading.listings:
            for bridge, entry in self._testable(fingerprint):
                if self._unjudged and bridge.line in self._unjudged:
                    unjudged[bridge.line] = self._unjudged[bridge.line]
                if (due_at := self._due_at(bridge, entry, now)) <= now:
                    (again if due_at else untested).append(bridge)
                else:
                    next_due = min(next_due, due_at)
        self._unjudged = unjudged
        # So that instances seldom test the same bridge, and no line that upsets a tester is always first.
        random.shuffle(untested)
        random.shuffle(again)
        return untested + again, next_due

    async def _test(self, tester: ITester, planned: Sequence[Bridge]) -> None:
        now = self._clock.seconds()
        entries = {
            bridge.line: (bridge, entry)
            for each in planned
            for bridge, entry in self._testable(each.fingerprint)
            if bridge.line == each.line and self._due_at(bridge, entry, now) <= now
        }
        if not entries:
            return
        verdicts: Mapping[str, Verdict] = await tester.test(list(entries))
        self._unjudged.update((line, now) for line in entries if line not in verdicts)
        results = [self._record(*entries[line], verdicts[line], now) for line in entries if line in verdicts]
        await self._backend.commit(lambda tables: tables.put(results))
        if self.failing:
            _log.info("The {measure} tests go on", measure=self.measure)
        self.failing, self._retry_seconds = False, FIRST_RETRY_SECONDS

    def _record(self, bridge: Bridge, entry: Entry, verdict: Verdict, now: float) -> Result:
        config, earlier = self._backend.config, self._result(entry)
        lifetime = max(RESULT_SECONDS, 3 * config.retest_seconds, 3 * config.retest_failed_seconds)
        # onbasca gives an error if it could not measure a bridge, and a working one 0 until it has.
        measured = not verdict.error and not (verdict.functional and verdict.ratio == 0)
        return Result(
            bridge.fingerprint,
            f"{self.measure} {digest(bridge.line)}",
            expires=now + lifetime,
            asked_at=now,
            tested_at=verdict.tested_at,
            functional=verdict.functional,
            last_passed=int(verdict.tested_at)
            if verdict.functional
            else earlier.last_passed
            if earlier
            else None,
            ratio=verdict.ratio if measured else None,
            error=verdict.error,
        )
