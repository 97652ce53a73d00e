"""The resources of one type in one pool, and their JSON, which is encoded once for all readers."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, islice

from rdsys.messages import Dialect, encode_resources
from rdsys.resources import Resource

# About 100 kB, which is what a reader that has stopped costs us.
_RESOURCES_PER_CHUNK = 250
_SMALL_PIECE_BYTES = 32 * 1024

# A pool's name and a type's.
ShelfKey = tuple[str, str]


class SharedChunks:
    """Bytes that are produced when the fastest reader needs them, and kept for the others."""

    def __init__(self, source: Iterator[bytes]) -> None:
        self._source = source
        self._chunks: list[bytes] = []

    def __iter__(self) -> Iterator[bytes]:
        for index in count():
            if index == len(self._chunks):
                if (chunk := next(self._source, None)) is None:
                    return
                self._chunks.append(chunk)
            yield self._chunks[index]


class Batch:
    """Resources that will not change, so a slow reader may take its time over them."""

    def __init__(self, resources: Collection[Resource] = ()) -> None:
        self.resources = resources
        self._encoded: dict[Dialect, SharedChunks] = {}

    def __len__(self) -> int:
        return len(self.resources)

    def chunks(self, dialect: Dialect) -> SharedChunks:
        """The items of a JSON list, without its brackets."""
        if dialect not in self._encoded:
            self._encoded[dialect] = SharedChunks(_encode(iter(self.resources), dialect))
        return self._encoded[dialect]


def _encode(resources: Iterator[Resource], dialect: Dialect) -> Iterator[bytes]:
    separator = b""
    while some := list(islice(resources, _RESOURCES_PER_CHUNK)):
        yield separator + memoryview(encode_resources(some, dialect))[1:-1]
        separator = b","


@dataclass(frozen=True)
class Shelf:
    working: Batch = field(default_factory=Batch)
    # Those that only a test holds back.
    not_working: Batch = field(default_factory=Batch)


@dataclass(frozen=True)
class ShelfDiff:
    new: Batch = field(default_factory=Batch)
    changed: Batch = field(default_factory=Batch)
    gone: Batch = field(default_factory=Batch)
    # Changed only in when they last passed a test, which the documented dialect does not show.
    retested: Batch = field(default_factory=Batch)

    def sections(self, dialect: Dialect) -> tuple[list[Batch], list[Batch], list[Batch]]:
        return (
            [self.new],
            [self.changed, self.retested] if dialect == "deployed" else [self.changed],
            [self.gone],
        )


def pool_reply(shelves: Sequence[Shelf], dialect: Dialect) -> Iterator[bytes]:
    """The body of ``GET /resources``."""

    def pieces() -> Iterator[bytes]:
        if dialect == "deployed":
            yield b'{"working":'
        yield from _list([shelf.working for shelf in shelves], dialect)
        if dialect == "deployed":
            yield b',"not_working":'
            yield from _list([shelf.not_working for shelf in shelves], dialect)
            yield b"}"

    return _joined(pieces())


def diff_message(diffs: dict[str, ShelfDiff], dialect: Dialect, *, first: bool) -> Iterator[bytes]:
    """One diff of a stream, from what happened to each type."""

    def pieces() -> Iterator[bytes]:
        for index, opening in enumerate((b'{"new":', b',"changed":', b',"gone":')):
            yield opening
            separator = b"{"
            for kind, diff in diffs.items():
                if any(batches := diff.sections(dialect)[index]):
                    yield b'%b"%b":' % (separator, kind.encode())
                    yield from _list(batches, dialect)
                    separator = b","
            yield b"null" if separator == b"{" else b"}"
        # In the documented dialect, true means that no diff follows at once. In the other, it means "whole".
        yield b',"full_update":%b}\r' % (b"true" if first or dialect == "documented" else b"false")

    return _joined(pieces())


def _list(batches: Iterable[Batch], dialect: Dialect) -> Iterator[bytes]:
    yield b"["
    for index, batch in enumerate(filter(None, batches)):
        if index:
            yield b","
        yield from batch.chunks(dialect)
    yield b"]"


def _joined(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Small pieces are joined, so that a small message is one write. Large ones pass uncopied."""
    small: list[bytes] = []
    for piece in pieces:
        if len(piece) < _SMALL_PIECE_BYTES:
            small.append(piece)
            continue
        if small:
            yield b"".join(small)
            small = []
        yield piece
    yield b"".join(small)
