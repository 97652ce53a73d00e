"""Peers that will not finish, and SIGTERM in their midst."""

import signal
import time

from tests.faults.peers import HALF_A_BODY, HALF_A_HEAD, HEALTH, Peers, first_words
from tests.faults.subjects import start_family

EXIT_SECONDS = 15


def test_slow_peers_are_cut_off_and_none_holds_up_sigterm(daemons, lab):
    family = start_family(daemons, lab)
    subjects = list(family.values())
    with Peers() as peers:
        slow = [(peers.connect(each), peers.connect(each, HALF_A_HEAD)) for each in subjects]
        for subject in subjects:
            peers.never_reading(subject)
            subject.write()
        assert {(first_words(silent), first_words(trickling)[:12]) for silent, trickling in slow} == {
            (b"", b"HTTP/1.1 408")
        }

        waiting = [peers.connect(each, bytes(call)) for each in subjects for call in each.workload.waits()]
        for subject in subjects:
            for words in (b"", HEALTH, HALF_A_HEAD, HALF_A_BODY):
                peers.connect(subject, words)
        for subject in subjects:
            subject.write()
        deadline = time.monotonic() + EXIT_SECONDS
        for subject in subjects:
            subject.daemon.process.terminate()
        for subject in subjects:
            assert subject.daemon.process.wait(deadline - time.monotonic()) in (0, -signal.SIGTERM)
        assert {first_words(connection)[:12] for connection in waiting} == {b"HTTP/1.1 200"}

    # The backend starts last, so that the distributors have only their own state to go by.
    for subject in sorted(subjects, key=lambda each: each.command == "rdsys"):
        subject.daemon.start()
        subject.assert_nothing_is_lost()
