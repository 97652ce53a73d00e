"""What the broker knows of a server, and when it asks again. Times are Unix milliseconds."""

from collections.abc import Collection
from random import uniform
from typing import NamedTuple

from twisted.internet.interfaces import IReactorTime

from routing.invariant.messages import place

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE

# Each wait is stretched by up to half at random, so that validations do not fall into step.
FRESH_FOR = 10 * MINUTE
UNASKED_FOR = HOUR
FIRST_RETRY = 2 * SECOND
SLOWEST_RETRY = HOUR
DROP_AFTER = 24 * HOUR
# A validation that is further off than this was planned before the clock was set back.
HORIZON = 2 * HOUR


def milliseconds(clock: IReactorTime) -> int:
    return int(clock.seconds() * SECOND)


def _jittered(wait: int) -> int:
    return int(wait * uniform(1, 1.5))


class Record(NamedTuple):
    id: str
    # Those that have answered with the id, the working ones first.
    urls: tuple[str, ...]
    # The `place` of each URL that the server gave, even if it did not answer at the time.
    claimed: tuple[str, ...]
    kind: str | None
    ttl: int
    # A local request registered it, so it may be validated at a private address.
    is_local: bool
    # Different for each registration, so that a slow validation cannot undo a later one.
    revision: int
    validated_at: int = 0
    failing_since: int = 0
    # When a lookup starts a validation, and when one starts even if nobody asks.
    due_at: int = 0
    sweep_at: int = 0

    def time_left(self, now: int) -> int:
        """0 only for no limit: a ttl that has run out is 1."""
        return self.ttl and max(1, min(self.ttl, self.validated_at + self.ttl - now))

    def is_due(self, now: int) -> bool:
        return not now < self.due_at < now + HORIZON

    def renewed(self, now: int) -> "Record":
        fresh_for = _jittered(FRESH_FOR)
        return self._replace(
            validated_at=now,
            failing_since=0,
            due_at=now + min(fresh_for, self.ttl or fresh_for),
            sweep_at=now + _jittered(UNASKED_FOR),
        )

    def after_validation(
        self, now: int, matching: Collection[str], usurped: Collection[str]
    ) -> "Record | None":
        """Given the URLs that answered with this id and with another. None if the server is to be dropped."""
        remaining = (url for url in self.urls if url not in usurped)
        lost = set(map(place, usurped))
        record = self._replace(
            urls=tuple(sorted(remaining, key=lambda url: url not in matching)),
            claimed=tuple(each for each in self.claimed if each not in lost),
        )
        if matching:
            return record.renewed(now)
        failing_since = min(self.failing_since or now, now)
        if not record.urls or now - failing_since >= DROP_AFTER:
            return None
        # Waiting as long again as it has been failing doubles the wait each time.
        retry_at = now + _jittered(min(max(now - failing_since, FIRST_RETRY), SLOWEST_RETRY))
        return record._replace(failing_since=failing_since, due_at=retry_at, sweep_at=retry_at)
