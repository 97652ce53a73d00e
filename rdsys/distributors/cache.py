"""A copy on disk of what another server last said, for starting while that server is down."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.threads import deferToThread
from twisted.logger import Logger

from daemonkit.files import write_atomically
from daemonkit.textfile import FileError

VERSION = 1

_log = Logger()
_Content = TypeVar("_Content")


class _Envelope(msgspec.Struct):
    version: int
    content: msgspec.Raw = msgspec.Raw(b"null")


class Cache(Service, Generic[_Content]):
    """Neither a damaged file nor a full disk stops the daemon, since the original can be had again."""

    def __init__(
        self, path: Path, kind: type[_Content], in_thread: Callable[..., Deferred[Any]] = deferToThread
    ) -> None:
        self._path, self._kind, self._in_thread = path, kind, in_thread
        self._writing = DeferredLock()
        self._unsaved: _Content | None = None

    def load(self) -> _Content | None:
        """Raises FileError for a newer format, which saving would destroy."""
        try:
            envelope = msgspec.json.decode(self._path.read_bytes(), type=_Envelope)
            if envelope.version > VERSION:
                cause = f"version {envelope.version} is from a newer Waypost; this one reads up to {VERSION}"
                raise FileError(self._path, cause)
            return msgspec.json.decode(envelope.content, type=self._kind)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError):
            _log.warn("Ignoring {path}, which is damaged or unreadable", path=str(self._path))
            return None

    def save(self, content: _Content) -> None:
        """In the background. Of several that wait for the disk, only the last is written."""
        waiting, self._unsaved = self._unsaved is not None, content
        if not waiting:
            self._writing.run(self._write_unsaved)

    def stopService(self) -> Deferred[None]:
        super().stopService()
        return self._writing.run(lambda: None)

    async def _write_unsaved(self) -> None:
        document, self._unsaved = {"version": VERSION, "content": self._unsaved}, None
        try:
            await self._in_thread(lambda: write_atomically(self._path, msgspec.json.encode(document)))
        except OSError as error:
            _log.error("Cannot save {path}: {cause}", path=str(self._path), cause=error.strerror)
