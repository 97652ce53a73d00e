"""Keeps peers' addresses and requests' contents out of the log.

Twisted labels events with the connection they came from, names peers in some of its messages,
and prints exception messages, which may quote a token or a bridge line.
"""

import re
import traceback

from twisted.logger import ILogObserver, LogEvent, globalLogPublisher
from twisted.python.failure import Failure
from zope.interface import implementer

from daemonkit.errors import HttpError, UserError, shortage

_CONNECTION_LABEL = re.compile(r",.*")
_TWISTED_PEER_FIELDS = ("address", "peer")


@implementer(ILogObserver)
class Scrubber:
    """Edits each event in place, so it must be added before the observers that write."""

    def __init__(self, *, exception_messages: bool = False) -> None:
        self.exception_messages = exception_messages

    def __call__(self, event: LogEvent) -> None:
        for key in ("log_system", "system"):
            if isinstance(event.get(key), str):
                event[key] = _CONNECTION_LABEL.sub("", event[key])
        if str(event.get("log_namespace")).startswith("twisted."):
            for key in _TWISTED_PEER_FIELDS:
                if key in event:
                    event[key] = "[scrubbed]"
            # With a line for each connection turned away, any peer could flood the log.
            if str(event.get("log_format")).startswith("EMFILE recovery"):
                event["log_format"] = ""
        failure = event.get("log_failure")
        if isinstance(failure, Failure) and not self.exception_messages:
            self._replace_failure(event, failure)

    @staticmethod
    def _replace_failure(event: LogEvent, failure: Failure) -> None:
        error = failure.value
        frames = "".join(traceback.format_tb(getattr(error, "__traceback__", None)))
        if isinstance(error, HttpError | UserError):
            detail = f": {error}"
        elif isinstance(error, OSError) and error.strerror:
            detail = f": {error.strerror}"
        else:
            detail = " (--unsafe-logging shows its message)"
        # The legacy log API has already rendered the exception into log_text.
        heading = "Unhandled error" if "log_text" in event else event.get("log_format") or "Error"
        for key in ("log_failure", "failure", "log_text", "log_flattened", "debugInfo"):
            event.pop(key, None)
        event["log_format"] = heading.replace("{debugInfo}", "") + "{safe_failure}"
        # A shortage is no bug, so its frames would only be noise.
        event["safe_failure"] = (
            f" ({cause})"
            if (cause := shortage(error))
            else f"\nTraceback (most recent call last):\n{frames}{type(error).__name__}{detail}"
        )


_scrubber = Scrubber()


def scrub_logs(*, exception_messages: bool) -> None:
    """Call before logging starts, which twistd and twist do after ``makeService``."""
    _scrubber.exception_messages = exception_messages
    globalLogPublisher.addObserver(_scrubber)
