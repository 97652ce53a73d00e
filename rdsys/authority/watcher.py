"""Notices when files have changed and then come to rest."""

from collections.abc import Sequence
from pathlib import Path

POLL_SECONDS = 0.25
_STILL_POLLS = 2

_Stamp = tuple[int, int, int, int] | None


class Watcher:
    """It polls, which also works on network file systems and when a whole directory is replaced."""

    def __init__(self) -> None:
        self._paths: Sequence[Path] = ()
        self._read: list[_Stamp] | None = None
        self._seen: list[_Stamp] = []
        self._still_polls = 0

    def mark_read(self, paths: Sequence[Path]) -> None:
        """Call this before reading the files, so that a change during the reading is noticed."""
        self._paths = paths
        self._read = self._seen = [_stamp(path) for path in paths]

    def poll(self) -> bool:
        """Whether it is time to read the files, as it is if they have never been read."""
        stamps = [_stamp(path) for path in self._paths]
        self._still_polls = self._still_polls + 1 if stamps == self._seen else 0
        self._seen = stamps
        return self._read is None or (stamps != self._read and self._still_polls >= _STILL_POLLS)


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
