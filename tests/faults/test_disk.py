"""The disk that holds the state directory fills up."""

import re
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.daemons import wait_for
from tests.support.needs import program
from tests.support.network import require_isolation

FULL = re.compile("No space left|disk is full")


class Disk:
    """A small file system, which only processes started through ``wrapper`` can see."""

    def __init__(self, path, keeper):
        self.path = path
        self.wrapper = ["nsenter", f"--mount=/proc/{keeper.pid}/ns/mnt"]
        self._filler = Path(f"/proc/{keeper.pid}/root{path}/filler")

    def fill(self):
        with self._filler.open("ab", buffering=0) as filler, pytest.raises(OSError, match=FULL):
            while True:
                filler.write(bytes(2**20))

    def free(self):
        self._filler.unlink()


@pytest.fixture
def disk(tmp_path):
    require_isolation()
    (path := tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=16m tmpfs "$0" && echo mounted && exec cat'
    command = [program("unshare", "util-linux"), "--mount", "sh", "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        assert keeper.stdout.readline() == b"mounted\n"
        yield Disk(path, keeper)


def assert_it_starts_or_says_why_not(subject):
    daemon, seen = subject.daemon, len(subject.daemon.log)
    with suppress(AssertionError):
        daemon.start()
    if daemon.process.poll() is None:
        subject.assert_nothing_is_lost()
        subject.stop()
    else:
        (line,) = daemon.log[seen:].splitlines()
        assert daemon.process.returncode == 1 and FULL.search(line), line


def test_a_full_disk(start, disk):
    subject = start(state_dir=disk.path / "state", wrapper=disk.wrapper)
    subject.write()

    disk.fill()
    # A daemon whose answers do not depend on the disk goes on, and complains in its log.
    if refusal := subject.try_write():
        assert refusal.status == 503 and FULL.search(refusal.cause), refusal
    else:
        wait_for(lambda: FULL.search(subject.daemon.log), what="a complaint about the disk")
    subject.assert_nothing_is_lost()
    assert subject.daemon.request("GET", "/healthz").status == 200

    disk.free()
    subject.assert_it_works()
    wait_for(lambda: subject.daemon.request("GET", "/healthz").json()["status"] == "ok")
    subject.stop()

    disk.fill()
    assert_it_starts_or_says_why_not(subject)
    disk.free()
    subject.daemon.start()
    subject.assert_nothing_is_lost()
