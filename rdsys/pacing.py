"""Shares the reactor between many streams that all have something to write."""

from collections import deque

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

# A millisecond or two of writing.
BYTES_PER_TURN = 2**20
# A write costs as much as this many bytes, however small it is.
_WRITE_OVERHEAD_BYTES = 16 * 1024


class Pacer:
    """Lets `BYTES_PER_TURN` through, and makes the rest wait in line for later turns of the reactor."""

    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._allowance = BYTES_PER_TURN
        self._waiting: deque[tuple[int, Deferred[None]]] = deque()
        self._scheduled = False

    async def admit(self, size: int) -> None:
        if self._allowance > 0 and not self._waiting:
            self._allowance -= size + _WRITE_OVERHEAD_BYTES
            return
        admitted: Deferred[None] = Deferred()
        self._waiting.append((size, admitted))
        self._schedule()
        await admitted

    def _schedule(self) -> None:
        if self._waiting and not self._scheduled:
            self._scheduled = True
            self._clock.callLater(0, self._take_turn)

    def _take_turn(self) -> None:
        self._allowance = BYTES_PER_TURN
        while self._waiting and self._allowance > 0:
            size, admitted = self._waiting.popleft()
            # It has been cancelled if its reader hung up.
            if not admitted.called:
                self._allowance -= size + _WRITE_OVERHEAD_BYTES
                admitted.callback(None)
        self._scheduled = False
        self._schedule()
