"""Someone sets the machine's clock."""

import os
import time
from email.utils import parsedate_to_datetime
from pathlib import Path

from daemonkit.files import write_atomically
from tests.faults.peers import HEALTH, Peers, first_words, offer
from tests.faults.subjects import start_family
from tests.support.daemons import wait_for
from tests.support.needs import lacking

HOUR = 3600
YEAR = 365 * 24 * HOUR


class WallClock:
    """What processes started with ``environment`` take for the time. Their monotonic clock stays true."""

    def __init__(self, path):
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        self._path = path
        self.environment = os.environ | {
            "LD_PRELOAD": str(library or lacking("faketime is missing: apt-get install faketime")),
            "FAKETIME_TIMESTAMP_FILE": str(path),
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
            "NO_FAKE_STAT": "1",
        }
        self.set(0, [])

    def set(self, offset, subjects):
        write_atomically(self._path, f"{offset:+}\n".encode())
        wait_for(lambda: all(abs(_offset_of(each) - offset) < 60 for each in subjects), what="the new time")


def _offset_of(subject):
    date = subject.daemon.request("GET", "/healthz").headers["date"]
    return parsedate_to_datetime(date).timestamp() - time.time()


def test_a_clock_that_jumps(daemons, lab, tmp_path):
    clock = WallClock(tmp_path / "clock")
    subjects = start_family(daemons, lab, env=clock.environment).values()
    with Peers() as peers:
        idle = [peers.connect(subject, HEALTH) for subject in subjects]
        # No record that the workloads write lasts less than three hours.
        for offset in (2 * HOUR, -20 * YEAR):
            assert {first_words(connection)[:12] for connection in idle} == {b"HTTP/1.1 200"}
            clock.set(offset, subjects)
            for subject, connection in zip(subjects, idle, strict=True):
                subject.assert_it_works()
                offer(connection, HEALTH)
        assert {first_words(connection)[:12] for connection in idle} == {b"HTTP/1.1 200"}

    # Records with a lifetime rightly expire now. Every daemon must still take new ones, and stop.
    clock.set(20 * YEAR, subjects)
    for subject in subjects:
        subject.write()
