"""Writing files so that a crash leaves the old content or the new, and never half of either."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

OWNER_ONLY = 0o600


@contextmanager
def replacing(path: Path, mode: int = OWNER_ONLY) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` if the block succeeds. It blocks until it is on disk."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            os.fchmod(descriptor, mode)
            yield file
            file.flush()
            os.fsync(descriptor)
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, data: bytes, mode: int = OWNER_ONLY) -> None:
    with replacing(path, mode) as file:
        file.write(data)


def stored_secret(path: Path, generate: Callable[[], bytes]) -> bytes:
    """The content of ``path``, which is generated on first use and readable only by its owner."""
    if not path.exists():
        write_atomically(path, generate())
    return path.read_bytes()
