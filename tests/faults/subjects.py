"""A real daemon under a cap on memory, with the receipts of all that it has acknowledged."""

import os
import signal

from benchmarks.calls import Refused
from benchmarks.workloads import WORKLOADS
from tests.support.needs import program

# Of heap and thread stacks. A daemon that passes it gets MemoryError, and so logs a traceback.
MEMORY_CAP = 400 * 2**20


class Subject:
    def __init__(self, daemons, lab, command, *arguments, wrapper=(), **options):
        self.command, self.workload, self._receipts = command, WORKLOADS[command](lab), []
        capped = [program("prlimit", "util-linux"), f"--data={MEMORY_CAP}", *wrapper]
        self.daemon = daemons.start(
            command, *self.workload.arguments(), *arguments, wrapper=capped, **options
        )
        self.workload.url = self.daemon.url

    @property
    def pid(self):
        return self.daemon.process.pid

    def descriptors(self):
        return {int(name) for name in os.listdir(f"/proc/{self.pid}/fd")}

    def state(self):
        return [self.daemon.state_dir, *self.daemon.state_dir.rglob("*")]

    def write(self):
        self._receipts.append(self.workload.write())

    def try_write(self):
        """The refusal, if there is one."""
        try:
            self.write()
        except Refused as refusal:
            return refusal
        return None

    def assert_nothing_is_lost(self):
        assert self._receipts
        lost = [receipt.query for receipt in self._receipts if not self.workload.holds(receipt)]
        assert not lost, f"{self.command} lost {lost}"

    def assert_it_works(self):
        self.write()
        self.assert_nothing_is_lost()
        for call in self.workload.reads():
            call.to(self.daemon.url)

    def stop(self):
        assert self.daemon.stop() in (0, -signal.SIGTERM), self.daemon.log


def start_family(daemons, lab, *arguments, **options):
    """All eight, by command, each with one write."""
    family = {}
    for command in WORKLOADS:
        family[command] = Subject(daemons, lab, command, *arguments, **options)
        lab.urls[command] = family[command].daemon.url
    for subject in family.values():
        subject.write()
    return family
