"""The life of a metrics interval: it is counted, closed, agreed with the group, and published."""

import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit.storage import StorageUnavailable
from snowflake_broker.metrics.archive import Archive
from snowflake_broker.metrics.counters import Counters
from snowflake_broker.metrics.document import render
from snowflake_broker.metrics.tally import Tally

SYNC_SECONDS = 2
# How long the other instances get to hand in their last figures.
GRACE_MS = 5000
# A clock that is this far before the interval's start has been set back.
_SET_BACK_MS = 60_000

_log = Logger()


class GroupAway(Exception):
    """The group cannot be reached just now."""


class Group(Protocol):
    """The other instances. Times are in milliseconds, and the coroutines raise GroupAway."""

    def joined_for(self) -> int | None:
        """For how long the group has been within reach, or None if it is not."""

    async def origin(self, proposal: int) -> int:
        """A moment at which one of the group's intervals started."""

    async def contribute(self, contributor: str, tally: Tally) -> None: ...

    async def total(self, contributor: str, tally: Tally, end: int, *, final: bool) -> str:
        """The document for all tallies with this one's start. Unless ``final``, it may be seconds old."""

    async def agree(self, start: int, proposal: str | None) -> str | None:
        """The first document that any instance proposed for an interval."""


class Intervals(Service):
    """`sync` must be called every ``sync_seconds``."""

    def __init__(
        self,
        clock: IReactorTime,
        counters: Counters,
        archive: Archive,
        seconds: float,
        append_to_log: Callable[[str], Deferred[Any]] | None = None,
        group: Group | None = None,
    ) -> None:
        self.sync_seconds = min(SYNC_SECONDS, seconds / 5)
        # Why the figures cannot be saved or logged, while they cannot.
        self.trouble: str | None = None
        self._clock, self._counters, self._archive, self._group = clock, counters, archive, group
        self._length = round(seconds * 1000)
        self._append_to_log = append_to_log
        self._unlogged: deque[str] = deque(maxlen=1000)
        self._closed: Tally | None = None
        self._facts = {"contributor": secrets.token_hex(8)}
        self._lock = DeferredLock()

    def startService(self) -> None:
        super().startService()
        self._counters.tally = Tally(self._now())
        self._in_turn(self._load).addErrback(lambda failure: _log.failure("No metrics were loaded", failure))

    def stopService(self) -> Deferred[None]:
        super().stopService()
        return self.sync()

    def sync(self) -> Deferred[None]:
        """Close the interval if it is over, share the figures, and save them."""
        return self._in_turn(self._sync)

    async def document(self) -> str:
        """The last finished interval or, until there is one, the interval so far."""
        self._advance()
        group = self._group if self._group and self._group.joined_for() is not None else None
        if "document" in self._facts and (self._closed is None or group):
            return self._facts["document"]
        tally = self._closed or self._counters.tally
        end = min(self._now(), tally.start + self._length)
        if group:
            with suppress(GroupAway):
                return await group.total(self._facts["contributor"], tally, end, final=False)
        return render(tally, end)

    def _in_turn(self, work: Callable[[], Any]) -> Deferred[None]:
        return self._lock.run(work)

    def _now(self) -> int:
        return int(self._clock.seconds() * 1000)

    async def _load(self) -> None:
        tallies, facts = await self._archive.load()
        self._facts |= facts
        if tallies:
            self._counters.tally = tallies.pop()
            self._closed = tallies.pop() if tallies else None
        self._advance()

    def _advance(self) -> None:
        self._counters.fold()
        tally, now = self._counters.tally, self._now()
        if now < tally.start - _SET_BACK_MS:
            self._settle_alone()
            tally.start = now
        elif now >= tally.start + self._length:
            self._settle_alone()
            tally.seen.clear()
            self._closed, self._counters.tally = tally, Tally(now - (now - tally.start) % self._length)
        if self._group is None:
            self._settle_alone()

    def _settle_alone(self) -> None:
        if self._closed is not None:
            self._settle(self._closed, render(self._closed, self._closed.start + self._length))

    def _settle(self, tally: Tally, document: str) -> None:
        if tally is self._closed:
            self._closed = None
            self._facts |= {"document": document, "document_start": str(tally.start)}
            self._unlogged.append(document)

    async def _sync(self) -> None:
        self._advance()
        if self._group is not None:
            with suppress(GroupAway):
                await self._share(self._group)
        troubles = [await self._write_log(), await self._save()]
        trouble = "; ".join(filter(None, troubles)) or None
        if trouble != self.trouble:
            self.trouble = trouble
            if trouble:
                _log.error("The metrics are kept in memory for now: {trouble}", trouble=trouble)
            else:
                _log.info("The metrics are on disk again")

    async def _write_log(self) -> str | None:
        try:
            while self._append_to_log and self._unlogged:
                await self._append_to_log(self._unlogged[0])
                self._unlogged.popleft()
        except OSError as error:
            return f"--metrics-log: {error.strerror}"
        return None

    async def _save(self) -> str | None:
        try:
            tallies = [tally for tally in (self._closed, self._counters.tally) if tally]
            await self._archive.save(tallies, dict(self._facts))
        except StorageUnavailable as error:
            return error.message
        return None

    async def _share(self, group: Group) -> None:
        me, current = self._facts["contributor"], self._counters.tally
        origin = await group.origin(current.start)
        if current is self._counters.tally and (current.start - origin) % self._length:
            # What we counted alone becomes part of the group's interval.
            self._settle_alone()
            elapsed = max(0, self._now() - origin)
            current.start = origin + elapsed - elapsed % self._length
        await group.contribute(me, self._counters.tally)
        if closed := self._closed:
            await group.contribute(me, closed)
            end = closed.start + self._length
            if min(self._now() - end, group.joined_for() or 0) >= min(GRACE_MS, self._length / 2):
                document = await group.agree(closed.start, None)
                if document is None:
                    document = await group.agree(closed.start, await group.total(me, closed, end, final=True))
                self._settle(closed, document or render(closed, end))
        else:
            # An instance that is new, or was down, learns the last document. A new Redis is told it.
            last = self._counters.tally.start - self._length
            ours = self._facts["document"] if self._facts.get("document_start") == str(last) else None
            if document := await group.agree(last, ours):
                self._facts |= {"document": document, "document_start": str(last)}
