"""The threads in which database calls wait."""

import time
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from threading import Thread
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, fail
from twisted.python.failure import Failure

from daemonkit.storage.interface import Result, StorageUnavailable

MAX_WAITING_CALLS = 10_000

_Session = TypeVar("_Session")


class Workers(Generic[_Session]):
    """One thread for each session, all fed by one queue.

    Unlike a ThreadPool's, the threads wait for the reactor, so they start after twistd has forked,
    and a stuck one cannot keep the process from exiting.
    """

    def __init__(self, reactor: Any, sessions: Sequence[_Session]) -> None:
        self._reactor, self._sessions = reactor, sessions
        self._queue: SimpleQueue[tuple[Callable[[_Session], Any], Deferred[Any]] | None] = SimpleQueue()
        self._threads: list[Thread] = []
        self._used = self._stopped = False

    def run(self, call: Callable[[_Session], Result]) -> Deferred[Result]:
        if self._stopped:
            return fail(StorageUnavailable("the daemon is stopping"))
        if self._queue.qsize() >= MAX_WAITING_CALLS:
            return fail(StorageUnavailable("too many requests are waiting for the database"))
        if not self._used:
            self._used = True
            self._reactor.callWhenRunning(self._start)
        finished: Deferred[Result] = Deferred()
        self._queue.put((call, finished))
        return finished

    def _start(self) -> None:
        for session in self._sessions:
            self._threads.append(Thread(target=self._serve, args=[session], name="database", daemon=True))
            self._threads[-1].start()

    def _serve(self, session: _Session) -> None:
        while job := self._queue.get():
            self._perform(session, *job)
            del job

    def _perform(self, session: _Session, call: Callable[[_Session], Any], finished: Deferred[Any]) -> None:
        try:
            result = call(session)
        except BaseException:
            self._reactor.callFromThread(finished.errback, Failure())
        else:
            self._reactor.callFromThread(finished.callback, result)

    def stop(self, timeout: float) -> bool:
        """Take no more calls. Returns whether those already taken ended within ``timeout`` seconds."""
        self._stopped = True
        for _ in self._sessions:
            self._queue.put(None)
        deadline = time.monotonic() + timeout
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        return not any(thread.is_alive() for thread in self._threads)
