"""Errors whose message is written for the person who reads it."""

import errno
from collections.abc import Mapping

__all__ = ["HttpError", "UserError"]

# When making a connection fails with one of these, the fault is ours and not the peer's.
SOCKET_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_SHORTAGES = {*SOCKET_SHORTAGES, errno.EDQUOT, errno.ENOSPC}


class UserError(Exception):
    """A bad option, file or port. It is shown as one line, so it must hold no secret."""


class HttpError(Exception):
    """Ends a request with a status, and a message that names the cause."""

    def __init__(self, status: int, message: str, headers: Mapping[bytes, bytes] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.headers = headers or {}


def shortage(error: object) -> str | None:
    """What the machine has run out of, if that is the error's cause."""
    return error.strerror if isinstance(error, OSError) and error.errno in _SHORTAGES else None


def quoted(text: object, limit: int = 60) -> str:
    """Someone else's text, clipped and escaped so that it is safe inside a one-line message."""
    text = text.decode("utf-8", "replace") if isinstance(text, bytes) else str(text)
    return repr(text[:limit] + ("…" if len(text) > limit else ""))
