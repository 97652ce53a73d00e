"""Whether memory stays flat: all eight daemons under steady, mixed load for ten minutes.

Each daemon gets four rounds a second. A round is a write that is then read back (see workloads.py),
the daemon's other reads, a scrape, a path never seen before, a body that is no JSON, a request that
is cut short, and a hang-up on each long poll or stream. Every 30 s there is a SIGHUP. Any wrong or
missing reply ends the run. Resident memory and open descriptors are sampled each second. Growth is
the median of the last half minute less that of the half minute after three minutes of warm-up.
"""

import os
import signal
import socket
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from itertools import count
from statistics import median
from threading import Event

from benchmarks.calls import Call, Refused
from benchmarks.harness import Figure, Server, Settings, daemon
from benchmarks.id_relay import id_relay
from benchmarks.workloads import WORKLOADS, Lab, Workload

ROUND_SECONDS = 0.25
ROUNDS_PER_RELOAD = 120


def _round(workload: Workload, server: Server, number: int) -> None:
    if not workload.holds(workload.write()):
        raise RuntimeError(f"{workload.command} lost a write")
    reads = workload.reads()
    for call in (*reads, Call("GET", "/prometheus")):
        call.to(server.url)
    for mistake in (Call("GET", f"/nothing/{number}"), Call("POST", reads[0].path, b"{%d" % number)):
        with suppress(Refused):
            mistake.to(server.url)
    for request in (bytes(reads[0])[:-3], *map(bytes, workload.waits())):
        with socket.create_connection(("127.0.0.1", server.port)) as connection:
            connection.sendall(request)
    if number % ROUNDS_PER_RELOAD == 0:
        os.kill(server.pid, signal.SIGHUP)


def _drive(workload: Workload, server: Server, done: Event) -> int:
    """Returns the number of rounds."""
    for number in count():
        began = time.monotonic()
        _round(workload, server, number)
        if done.wait(max(0, began + ROUND_SECONDS - time.monotonic())):
            break
    return number + 1


def _growth(samples: Sequence[float], warm_up: int, window: int) -> float:
    return median(samples[-window:]) - median(samples[warm_up : warm_up + window])


def run(settings: Settings) -> Iterator[Figure]:
    seconds, warm_up, window = settings.size((600, 180, 30), (3, 1, 1))
    with ExitStack() as stack:
        lab = Lab(settings.scratch, stack.enter_context(id_relay()))
        started: dict[Workload, Server] = {}
        for command, kind in WORKLOADS.items():
            workload = kind(lab)
            started[workload] = stack.enter_context(daemon(settings, command, *workload.arguments()))
            workload.url = lab.urls[command] = started[workload].url

        pool, done = stack.enter_context(ThreadPoolExecutor(len(started))), Event()
        stack.callback(done.set)
        drivers = [pool.submit(_drive, workload, server, done) for workload, server in started.items()]
        megabytes: dict[Server, list[float]] = {server: [] for server in started.values()}
        descriptors: dict[Server, list[float]] = {server: [] for server in started.values()}
        for _ in range(seconds):
            for failed in wait(drivers, 1, FIRST_EXCEPTION).done:
                failed.result()
            for server in started.values():
                megabytes[server].append(server.resident_bytes() / 1e6)
                descriptors[server].append(len(os.listdir(f"/proc/{server.pid}/fd")))

    for (workload, server), driver in zip(started.items(), drivers, strict=True):
        name, memory = workload.command, megabytes[server]
        yield Figure(f"{name}: resident after {driver.result():,} rounds", median(memory[-window:]), "MB")
        yield Figure(f"{name}: growth after warm-up", _growth(memory, warm_up, window), "MB", must=8, aim=2)
    leaked = max(_growth(samples, warm_up, window) for samples in descriptors.values())
    yield Figure("the largest growth in open descriptors", leaked, must=8)
