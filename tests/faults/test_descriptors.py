"""File descriptors run out."""

import resource
from contextlib import suppress
from http.client import HTTPException
from itertools import count, islice

from tests.faults.peers import HEALTH, Peers, first_words, offer
from tests.support.daemons import wait_for

LIMIT = 256


def leave_spare(subject, spare):
    """The limit is on a descriptor's number, and the lowest free one is always used."""
    used = subject.descriptors()
    free = (number for number in count() if number not in used)
    resource.prlimit(subject.pid, resource.RLIMIT_NOFILE, (next(islice(free, spare, None)), LIMIT))


def assert_peers_cannot_take_them_all(subject):
    with Peers() as peers:
        crowd = [peers.connect(subject, HEALTH) for _ in range(2 * LIMIT)]
        replies = [first_words(connection) for connection in crowd]
        assert replies[0].startswith(b"HTTP/1.1 200")
        assert any(reply.startswith(b"HTTP/1.1 503") and b"too many" in reply for reply in replies)
        wait_for(lambda: len(subject.descriptors()) < LIMIT - 64, what="descriptors to be left for files")
        offer(crowd[0], HEALTH)
        assert first_words(crowd[0]).startswith(b"HTTP/1.1 200")


def write_with(subject, spare):
    """Whether it was acknowledged. If not, the daemon said 503 or had no descriptor to say it on."""
    leave_spare(subject, spare)
    try:
        refusal = subject.try_write()
    except (ConnectionError, HTTPException):
        return False
    assert refusal is None or refusal.status == 503, refusal
    return refusal is None


def answers(subject):
    with suppress(ConnectionError):
        return subject.daemon.request("GET", "/healthz").status == 200
    return False


def test_exhausted_descriptors(start):
    subject = start(wrapper=["prlimit", f"--nofile={LIMIT}"])
    subject.write()
    usual = len(subject.descriptors())
    assert_peers_cannot_take_them_all(subject)
    wait_for(lambda: len(subject.descriptors()) < usual + 10)

    # A connection that was still closing may leave room for a first try.
    wait_for(lambda: not write_with(subject, 0), what="a write to fail")
    # With each further descriptor, a write gets one step further before it runs out.
    for spare in (1, 2, 3):
        write_with(subject, spare)

    resource.prlimit(subject.pid, resource.RLIMIT_NOFILE, (LIMIT, LIMIT))
    wait_for(lambda: answers(subject), what="the daemon to accept connections again")
    subject.assert_it_works()
