"""Jobs that repeat."""

from collections.abc import Callable
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, maybeDeferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

_log = Logger()


class Periodic(Service):
    """Runs ``job`` with ``interval`` seconds between runs. Unlike a LoopingCall, it outlives an error."""

    def __init__(
        self, clock: IReactorTime, interval: float, job: Callable[[], object], *, now: bool = False
    ) -> None:
        self._clock, self._interval, self._job, self._now = clock, interval, job, now
        self._timer: IDelayedCall | None = None
        self._run: Deferred[Any] | None = None

    def startService(self) -> None:
        super().startService()
        self._timer = self._clock.callLater(0 if self._now else self._interval, self._start_run)

    def stopService(self) -> None:
        super().stopService()
        if self._timer is not None and self._timer.active():
            self._timer.cancel()
        if self._run is not None:
            self._run.cancel()

    def _start_run(self) -> None:
        self._run = maybeDeferred(self._job)
        self._run.addBoth(self._run_ended)

    def _run_ended(self, outcome: object) -> None:
        self._run = None
        if isinstance(outcome, Failure) and not isinstance(outcome.value, CancelledError):
            _log.failure("A periodic job failed, and will run again", outcome)
        if self.running:
            self._timer = self._clock.callLater(self._interval, self._start_run)
