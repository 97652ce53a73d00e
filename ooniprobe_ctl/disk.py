"""Blocking work, kept off the reactor and out of the thread pool that slow DNS lookups can fill."""

from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, TypeVar

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThreadPool
from twisted.python.threadpool import ThreadPool

_T = TypeVar("_T")


class Disk(Service):
    """Cancelling one of these Deferreds does not undo its work."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._writer = ThreadPool(0, 1, "writer")
        self._readers = ThreadPool(0, 4, "reader")

    def startService(self) -> None:
        super().startService()
        self._writer.start()
        self._readers.start()

    def stopService(self) -> None:
        super().stopService()
        self._writer.stop()
        self._readers.stop()

    def write(self, work: Callable[..., _T], *arguments: Any) -> Deferred[_T]:
        """Writes happen one at a time, in the order in which they were asked for."""
        return deferToThreadPool(self._reactor, self._writer, work, *arguments)

    def read(self, work: Callable[..., _T], *arguments: Any) -> Deferred[_T]:
        return deferToThreadPool(self._reactor, self._readers, work, *arguments)

    async def stream(self, items: Iterator[_T]) -> AsyncIterator[_T]:
        """The items of a generator that blocks. None of them may be None."""
        while (item := await self.read(next, items, None)) is not None:
            yield item
