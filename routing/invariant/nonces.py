"""Numbers that only grow, across restarts and instances."""

from collections import deque
from collections.abc import Iterator

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

from routing.invariant.store import Store

SPARE_NONCES = 1_000_000
# However wrong the clock is, a nonce stays a number that JavaScript holds exactly.
_LATEST_START = 2**52


class Nonces:
    """Each is on disk before it is used. One write serves all who are waiting.

    A lone instance reserves spares too. One that shares its database cannot: a spare would be
    lower than the minnonce that another instance has since given to a server.
    """

    def __init__(self, clock: IReactorTime, store: Store, *, shared: bool) -> None:
        self._clock, self._store = clock, store
        self._spare_count = 0 if shared else SPARE_NONCES
        self._reserved: Iterator[int] = iter(())
        self._waiting: deque[Deferred[int]] = deque()
        self._reserving = False

    def take(self) -> Deferred[int]:
        if not self._waiting and (nonce := next(self._reserved, None)) is not None:
            return succeed(nonce)
        waiter: Deferred[int] = Deferred()
        self._waiting.append(waiter)
        if not self._reserving:
            Deferred.fromCoroutine(self._serve_waiting())
        return waiter

    async def _serve_waiting(self) -> None:
        self._reserving = True
        while self._waiting:
            # Keeping up with the clock's microseconds makes nonces grow even after a backup is restored.
            least = min(int(self._clock.seconds() * 1_000_000), _LATEST_START)
            try:
                self._reserved = iter(
                    await self._store.reserve_nonces(len(self._waiting) + self._spare_count, least)
                )
            except Exception as error:
                for waiter in [self._waiting.popleft() for _ in range(len(self._waiting))]:
                    waiter.errback(Failure(error))
            while self._waiting and (nonce := next(self._reserved, None)) is not None:
                self._waiting.popleft().callback(nonce)
        self._reserving = False
