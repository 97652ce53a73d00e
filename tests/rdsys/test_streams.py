"""Many readers, and slow ones."""

from itertools import pairwise
from types import SimpleNamespace

import pytest
from twisted.internet.defer import CancelledError, Deferred

from rdsys import shelves
from rdsys.pacing import BYTES_PER_TURN, Pacer
from rdsys.resources import Bridge
from rdsys.shelves import Batch, ShelfDiff
from rdsys.streams import MAX_BACKLOG_DIFFS, MAX_BACKLOG_RESOURCES, Stream, Streams, View
from tests.rdsys.rig import Unpaced
from tests.rdsys.samples import fingerprint

SHELF = ("https", "obfs4")


class Reader:
    def __init__(self, streams, dialect="documented", *, reads=True, pacer=None):
        self.chunks, self.disconnected, self._pacer = [], False, pacer or Unpaced()
        self.reading = Deferred.fromCoroutine(self._read(streams, View((SHELF,), dialect), reads))

    async def _read(self, streams, view, reads):
        stream = Stream(
            self._pacer, lambda: setattr(self, "disconnected", True), lambda: True, heartbeat=False
        )
        with streams.serving(stream, view, {}):
            async for chunk in stream:
                self.chunks.append(chunk)
                if not reads:
                    await Deferred()


def diff_of(count):
    return {
        SHELF: ShelfDiff(Batch([Bridge("obfs4", "192.0.2.1", 443, fingerprint(n)) for n in range(count)]))
    }


def test_a_diff_is_encoded_once_for_each_dialect_and_not_copied(monkeypatch):
    streams, encode, encodings = Streams(), shelves.encode_resources, []
    monkeypatch.setattr(
        shelves, "encode_resources", lambda *given: encodings.append(given[1]) or encode(*given)
    )
    readers = [Reader(streams) for _ in range(1000)]
    others = [Reader(streams, "deployed") for _ in range(2)]
    streams.publish(diff_of(10))
    assert encodings == ["documented", "deployed"]
    assert len({id(reader.chunks[1]) for reader in readers}) == 1
    assert b"test_result" in others[1].chunks[1] and b"test_result" not in readers[0].chunks[1]
    streams.close()
    assert all(reader.reading.called for reader in readers) and list(streams) == []


@pytest.mark.parametrize(("size", "tolerated"), [(1, MAX_BACKLOG_DIFFS), (MAX_BACKLOG_RESOURCES // 2, 3)])
def test_a_reader_that_falls_behind_is_cut_and_no_other(size, tolerated):
    streams, diff = Streams(), diff_of(size)
    stuck, healthy = Reader(streams, reads=False), Reader(streams)
    for _ in range(tolerated):
        streams.publish(diff)
    assert not stuck.disconnected
    streams.publish(diff)
    assert (stuck.disconnected, healthy.disconnected, streams.dropped) == (True, False, 1)
    assert b"".join(healthy.chunks).count(b"\r") == tolerated + 2


def test_many_streams_write_over_many_turns_of_the_reactor_and_all_get_everything():
    streams, turns = Streams(), []
    pacer = Pacer(SimpleNamespace(callLater=lambda delay, turn: turns.append(turn)))
    quitter, *readers = [Reader(streams, pacer=pacer) for _ in range(200)][::-1]
    streams.publish(diff_of(600))
    quitter.reading.addErrback(lambda failure: failure.trap(CancelledError)).cancel()
    written = [0]
    while turns:
        turns.pop()()
        written.append(sum(len(chunk) for reader in readers for chunk in reader.chunks))
    assert max(later - earlier for earlier, later in pairwise(written)) < 1.1 * BYTES_PER_TURN
    (everything,) = {b"".join(reader.chunks) for reader in readers}
    assert (everything.count(b"\r"), everything.count(b"fingerprint"), quitter.chunks) == (2, 600, [])
