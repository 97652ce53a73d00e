"""Crowds of peers that are idle, slow or deaf."""

import resource

import pytest

from tests.faults.peers import HALF_A_BODY, HALF_A_HEAD, HEALTH, Peers, first_words, offer
from tests.support.daemons import wait_for
from tests.support.needs import lacking

CROWD = 10_000


@pytest.fixture
def room_for_a_crowd():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < CROWD + 1000:
        lacking(f"this test opens {CROWD:,} connections: raise ulimit -Hn to {CROWD + 1000}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, CROWD + 1000), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_10_000_idle_or_trickling_connections(start, room_for_a_crowd):
    subject = start()
    subject.write()
    usual = len(subject.descriptors())
    with Peers() as peers:
        # Those that the daemon has least patience with come last, so that all are open at once.
        idle = [peers.connect(subject, HEALTH) for _ in range(CROWD // 2)]
        assert {first_words(each)[:12] for each in idle} == {b"HTTP/1.1 200"}
        trickling = [peers.connect(subject, HALF_A_BODY) for _ in range(CROWD // 4)]
        trickling += [peers.connect(subject, HALF_A_HEAD) for _ in range(CROWD // 4)]
        wait_for(lambda: len(subject.descriptors()) >= CROWD, what="the whole crowd to be let in")
        for connection in trickling:
            offer(connection, b"x")
        subject.assert_it_works()
        offer(idle[0], HEALTH)
        assert first_words(idle[0]).startswith(b"HTTP/1.1 200")
    wait_for(lambda: len(subject.descriptors()) < usual + 10, what="the crowd's descriptors to be closed")


def test_readers_that_never_read(start):
    subject = start()
    subject.write()
    with Peers() as peers:
        readers = [reader for _ in range(5) for reader in peers.never_reading(subject)]
        for _ in range(3):
            subject.assert_it_works()
        assert {first_words(reader)[:12] for reader in readers} == {b"HTTP/1.1 200"}
    subject.assert_it_works()
