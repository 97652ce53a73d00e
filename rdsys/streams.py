"""The open resource streams, and the diffs that wait for each."""

from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from twisted.internet.defer import Deferred

from rdsys.messages import Dialect
from rdsys.pacing import Pacer
from rdsys.shelves import SharedChunks, Shelf, ShelfDiff, ShelfKey, diff_message

# How much may wait behind the diff that is being written, when yet another comes.
MAX_BACKLOG_RESOURCES = 10_000
MAX_BACKLOG_DIFFS = 1_000


class View(NamedTuple):
    """What a distributor sees. Streams with equal views get the very same bytes."""

    shelves: tuple[ShelfKey, ...]
    dialect: Dialect


class Stream:
    """Iterate over it for the bytes to send. ``disconnect`` is called if its reader falls too far behind."""

    def __init__(
        self,
        pacer: Pacer,
        disconnect: Callable[[], object],
        still_allowed: Callable[[], bool],
        *,
        heartbeat: bool,
    ) -> None:
        self._pacer = pacer
        self.disconnect, self.still_allowed, self.heartbeat = disconnect, still_allowed, heartbeat
        self._backlog: deque[tuple[Iterable[bytes], int]] = deque()
        self._backlog_resources = 0
        self._idle: Deferred[None] | None = None
        self._ended = False

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while self._backlog or not self._ended:
            if not self._backlog:
                self._idle = Deferred()
                await self._idle
                continue
            chunks, size = self._backlog.popleft()
            self._backlog_resources -= size
            for chunk in chunks:
                await self._pacer.admit(len(chunk))
                yield chunk
            # Or an idle stream would keep a whole old pool alive.
            chunks, chunk = (), b""

    @property
    def is_behind(self) -> bool:
        return self._backlog_resources > MAX_BACKLOG_RESOURCES or len(self._backlog) >= MAX_BACKLOG_DIFFS

    def send(self, chunks: Iterable[bytes], resources: int = 0) -> None:
        if not self._ended:
            self._backlog.append((chunks, resources))
            self._backlog_resources += resources
            self._wake()

    def beat(self) -> None:
        if self.heartbeat and self._idle is not None:
            self.send([b"\n"])

    def end(self) -> None:
        """Stop after the diff that is being written. The reader gets everything when it comes back."""
        self._ended = True
        self._backlog.clear()
        self._backlog_resources = 0
        self._wake()

    def _wake(self) -> None:
        idle, self._idle = self._idle, None
        if idle is not None and not idle.called:
            idle.callback(None)


class Streams:
    def __init__(self) -> None:
        self._by_view: dict[View, dict[Stream, None]] = {}
        self.dropped = 0
        self._closing = False

    def __iter__(self) -> Iterator[Stream]:
        return iter([stream for streams in self._by_view.values() for stream in streams])

    @contextmanager
    def serving(self, stream: Stream, view: View, shelves: Mapping[ShelfKey, Shelf]) -> Iterator[None]:
        """Queue what is on the ``shelves`` now, and every later diff until the block ends."""
        whole = {key[1]: ShelfDiff(new=shelves[key].working) for key in view.shelves if key in shelves}
        stream.send(diff_message(whole, view.dialect, first=True))
        del shelves, whole
        if self._closing:
            stream.end()
        self._by_view.setdefault(view, {})[stream] = None
        try:
            yield
        finally:
            del self._by_view[view][stream]
            if not self._by_view[view]:
                del self._by_view[view]

    def publish(self, diffs: Mapping[ShelfKey, ShelfDiff]) -> None:
        for view, streams in list(self._by_view.items()):
            seen = {key[1]: diffs[key] for key in view.shelves if key in diffs}
            size = sum(
                len(batch) for diff in seen.values() for part in diff.sections(view.dialect) for batch in part
            )
            if size:
                message = SharedChunks(diff_message(seen, view.dialect, first=False))
                for stream in list(streams):
                    if stream.is_behind:
                        self.dropped += 1
                        stream.disconnect()
                        stream.end()
                    else:
                        stream.send(message, size)

    def beat(self) -> None:
        for stream in self:
            stream.beat()

    def end_forbidden(self) -> None:
        for stream in self:
            if not stream.still_allowed():
                stream.end()

    def close(self) -> None:
        self._closing = True
        for stream in self:
            stream.end()
