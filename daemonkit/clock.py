"""Timers that keep their length when someone sets the system's clock.

Twisted schedules by wall time, so a step forward fires every timer at once and a step back stalls
them all.
"""

from time import monotonic, time
from typing import Any

from twisted.logger import Logger

from daemonkit.periodic import Periodic

_SMALLEST_STEP = 0.5
_log = Logger()


class SteadyTimers(Periodic):
    """While this runs, ``reactor.seconds()`` is the monotonic clock plus its distance from wall time.

    Within a second of a step, that distance and every pending timer move together. So timestamps
    follow the system's clock, and no timer can see the step.
    """

    def __init__(self, reactor: Any) -> None:
        # Timers must not move from within a timer, for the reactor has by then noted the time.
        super().__init__(reactor, 1, lambda: reactor.callFromThread(self._follow_wall_clock))
        self._reactor = reactor
        self._offset = 0.0

    def startService(self) -> None:
        self._offset = time() - monotonic()
        self._reactor.seconds = self._seconds
        super().startService()

    def stopService(self) -> None:
        if self.running and vars(self._reactor).get("seconds") == self._seconds:
            del self._reactor.seconds
        super().stopService()

    def _seconds(self) -> float:
        return monotonic() + self._offset

    def _follow_wall_clock(self) -> None:
        # Read between two monotonic readings, so that being descheduled does not look like a step.
        before, wall, after = self._seconds(), time(), self._seconds()
        if before - _SMALLEST_STEP < wall < after + _SMALLEST_STEP:
            return
        step = wall - before
        self._offset += step
        # getDelayedCalls leaves out cancelled calls, which must move too if the heap is to stay in order.
        for call in self._reactor._pendingTimedCalls + self._reactor._newTimedCalls:
            call.time += step
        _log.warn("The system's clock jumped by {step:+.0f} s", step=step)
