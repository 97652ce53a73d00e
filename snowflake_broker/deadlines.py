"""Many equal timeouts on one timer."""

from collections.abc import Callable
from itertools import takewhile
from typing import Generic, TypeVar

from twisted.internet.interfaces import IDelayedCall, IReactorTime

_Waiter = TypeVar("_Waiter")
# Under load, the timer fires no more often than this.
_RESOLUTION = 0.01


class Deadlines(Generic[_Waiter]):
    """Waiters come due in the order in which they are added, so a dict is the whole queue.

    To withdraw one, delete it from ``due``. ``now`` must not jump when the wall clock does.
    """

    def __init__(
        self, clock: IReactorTime, now: Callable[[], float], expire: Callable[[_Waiter, float], object]
    ) -> None:
        self.due: dict[_Waiter, float] = {}
        self._clock, self._now, self._expire = clock, now, expire
        self._timer: IDelayedCall | None = None

    def add(self, waiter: _Waiter, due: float) -> None:
        self.due[waiter] = due
        if self._timer is None:
            self._arm()

    def expire_all(self) -> None:
        self._expire_until(float("inf"))
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _arm(self) -> None:
        wait = next(iter(self.due.values())) - self._now()
        self._timer = self._clock.callLater(max(wait, _RESOLUTION), self._fire)

    def _fire(self) -> None:
        try:
            self._expire_until(self._now())
        finally:
            self._timer = None
            if self.due:
                self._arm()

    def _expire_until(self, moment: float) -> None:
        for waiter, due in list(takewhile(lambda entry: entry[1] <= moment, self.due.items())):
            # One waiter's reply can start a pipelined request that takes the next.
            if self.due.pop(waiter, None) is not None:
                self._expire(waiter, due)
