"""How often one sender may ask."""

import math
from socket import AF_INET6, inet_pton

from twisted.internet.interfaces import IReactorTime

from daemonkit.errors import HttpError

BURST_SECONDS = 4
MAX_SENDERS = 100_000

_Sender = str | bytes | None


class TooManyRequests(HttpError):
    def __init__(self, seconds: int) -> None:
        super().__init__(
            429, f"too many requests; try again in {seconds} s", {b"retry-after": b"%d" % seconds}
        )


class RateLimiter:
    """A token bucket for each IPv4 address and each IPv6 /64. Senders with no address share one."""

    def __init__(self, clock: IReactorTime, per_second: int) -> None:
        self._clock, self._per_second = clock, per_second
        # Each sender's tokens, and when they were counted.
        self._recent: dict[_Sender, tuple[float, float]] = {}
        self._older: dict[_Sender, tuple[float, float]] = {}

    def admit(self, address: str | None) -> None:
        """Count a request, or raise TooManyRequests."""
        tokens = self.charge(address, 1)
        if tokens < 0:
            self.charge(address, -1)
            raise TooManyRequests(math.ceil(-tokens / self._per_second))

    def charge(self, address: str | None, cost: int) -> float:
        """Returns the tokens left. A costly request is let through, and leaves a debt."""
        sender = inet_pton(AF_INET6, address.partition("%")[0])[:8] if address and ":" in address else address
        now, burst = self._clock.seconds(), self._per_second * BURST_SECONDS
        tokens, counted = self._recent.get(sender) or self._older.get(sender) or (burst, now)
        tokens = min(burst, tokens + max(0, now - counted) * self._per_second) - cost
        if len(self._recent) >= MAX_SENDERS // 2:
            self.forget_idle()
        self._recent[sender] = (tokens, now)
        return tokens

    def forget_idle(self) -> None:
        """Forget the senders who have not asked since the last call."""
        self._recent, self._older = {}, self._recent
