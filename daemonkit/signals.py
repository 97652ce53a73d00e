"""Where a daemon's answer to signals differs from Twisted's."""

import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress

from twisted.internet.base import ReactorBase
from twisted.internet.error import ReactorNotRunning
from twisted.logger import Logger

_log = Logger()


def on_hangup(reactor: ReactorBase, respond: Callable[[], object]) -> None:
    """A SIGHUP that comes before the reactor runs is kept until it does."""
    signal.signal(signal.SIGHUP, lambda *_: reactor.callFromThread(respond))


def ignore_repeated_stops(reactor: ReactorBase) -> None:
    """Twisted logs a traceback for a second SIGTERM or Ctrl-C."""

    def stop() -> None:
        with suppress(ReactorNotRunning):
            type(reactor).stop(reactor)

    vars(reactor)["stop"] = stop


def exit_within(seconds: float) -> None:
    """Twisted waits for its threads, of which one may be stuck in the resolver or on a disk."""

    def exit_now() -> None:
        _log.warn("Exiting although some work is stuck")
        os._exit(1)

    deadline = threading.Timer(seconds, exit_now)
    deadline.daemon = True
    deadline.start()
