"""Holds a daemon's first requests for a moment, so that they do not get an answer that is empty or stale."""

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

WARMUP_SECONDS = 3


class Warmup:
    """It ends when told to, or `WARMUP_SECONDS` after it begins."""

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._ended = False
        self._waiters: set[Deferred[None]] = set()

    def begin(self) -> None:
        self._clock.callLater(WARMUP_SECONDS, self.end)

    def end(self) -> None:
        self._ended = True
        while self._waiters:
            self._waiters.pop().callback(None)

    async def wait(self) -> None:
        if not self._ended:
            waiter: Deferred[None] = Deferred(self._waiters.discard)
            self._waiters.add(waiter)
            await waiter
