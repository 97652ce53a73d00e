"""The group's metrics in Redis.

Each contributor overwrites its own records, and a reader adds them all up. So a write can be
repeated without harm, and the instances restore whatever a restarted Redis has lost.
"""

import time
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.threads import deferToThreadPool

from snowflake_broker.group.link import PREFIX, Link
from snowflake_broker.metrics.document import render
from snowflake_broker.metrics.intervals import GroupAway
from snowflake_broker.metrics.tally import Tally

# Adding up is costly, and anyone may ask for it.
_REUSE_SECONDS = 2


class GroupMetrics:
    """Provides `snowflake_broker.metrics.intervals.Group`."""

    def __init__(self, reactor: Any, link: Link, seconds: float) -> None:
        self._reactor, self._link = reactor, link
        # Instances whose intervals differ in length cannot share one.
        self._prefix = f"{PREFIX}metrics:{round(seconds * 1000)}:"
        self._lifetime = round(2 * seconds) + 60
        # By an interval's start: the membership in which we last wrote it, and at which revision.
        self._written: dict[int, tuple[float | None, int]] = {}
        self._adding_up = DeferredLock()
        self._recent = (0, 0.0, "")

    def joined_for(self) -> int | None:
        joined_at = self._link.joined_at
        return None if joined_at is None else abs(int((self._reactor.seconds() - joined_at) * 1000))

    async def origin(self, proposal: int) -> int:
        key = f"{self._prefix}origin"
        await self._write("ZADD", key, "LT", proposal, "start")
        return int(await self._link.call("ZSCORE", key, "start") or proposal)

    async def contribute(self, contributor: str, tally: Tally) -> None:
        start, membership = tally.start, self._link.joined_at
        roster = f"{self._prefix}{start}"
        written_in, written = self._written.pop(start, (None, 0))
        if await self._write("SADD", roster, contributor) or written_in != membership:
            written = 0
        revision, records = tally.revision, tally.records(written)
        if records:
            fields = [part for item in records.items() for part in item]
            await self._write("HSET", f"{roster}:{contributor}", *fields)
        self._written = dict(list(self._written.items())[-1:]) | {start: (membership, revision)}

    def _write(self, command: str, key: str, *arguments: str | bytes | int) -> Deferred[Any]:
        """The expiry goes out with the write, so that our crash leaves no key for good."""
        reply = self._link.call(command, key, *arguments)
        self._link.call("EXPIRE", key, self._lifetime).addErrback(lambda failure: failure.trap(GroupAway))
        return reply

    async def total(self, contributor: str, tally: Tally, end: int, *, final: bool) -> str:
        async with self._adding_up:
            start, made, document = self._recent
            if final or start != tally.start or time.monotonic() > made + _REUSE_SECONDS:
                document = await self._add_up(contributor, tally, end)
                self._recent = tally.start, time.monotonic(), document
            return document

    async def _add_up(self, contributor: str, tally: Tally, end: int) -> str:
        roster = f"{self._prefix}{tally.start}"
        others = set(await self._link.call("SMEMBERS", roster)) - {contributor.encode()}
        if not others:
            return render(tally, end)
        total = Tally(tally.start)
        await self._in_thread(_merge, total, {name.encode(): data for name, data in tally.records().items()})
        for other in others:
            await self._in_thread(
                _merge, total, await self._link.call("HGETALL", f"{roster}:{other.decode()}")
            )
        document: str = await self._in_thread(render, total, end)
        return document

    def _in_thread(self, *call: Any) -> Any:
        return deferToThreadPool(self._reactor, self._reactor.getThreadPool(), *call)

    async def agree(self, start: int, proposal: str | None) -> str | None:
        key = f"{self._prefix}{start}:document"
        if proposal is not None:
            await self._link.call("SET", key, proposal, "NX", "EX", self._lifetime)
        document: bytes | None = await self._link.call("GET", key)
        return document.decode() if document else None


def _merge(total: Tally, records: dict[bytes, bytes]) -> None:
    for name, record in records.items():
        with suppress(ValueError):
            total.merge(name.decode(), record)
