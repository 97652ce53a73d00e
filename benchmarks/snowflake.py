"""What a Snowflake broker spends on a rendezvous and on a waiting proxy.

128 proxies and 32 clients exchange descriptions of 1 KB over loopback, and every answer is checked.
The broker runs with its defaults, so validation, metrics and GeoIP are on. It and the plain Klein
baseline are pinned to the same core and take turns, and each figure is the median of the rounds.
Cost is the server's CPU time, user and system. Memory is the growth of its resident set while
10,000 proxies wait.
"""

import asyncio
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from statistics import median

from benchmarks.harness import Figure, Server, Settings, daemon, free_port, running
from benchmarks.rendezvous_load import idle_polls, rendezvous
from daemonkit.listening import claim_descriptors

TAKES_TARGET = True


def plain_cost(settings: Settings, *, fresh: bool = False) -> float:
    # A new process each time, since it hands clients to the proxies of an earlier round that have left.
    port = free_port()
    command = [sys.executable, "-m", "benchmarks.plain_klein_broker", port]
    with running(command, port, settings.scratch / "plain.log", pinned=True) as plain:
        return _cost(plain, settings.size(3200, 64), fresh=fresh)


def ratio(costs: Sequence[float], baselines: Sequence[float]) -> float:
    return median(cost / baseline for cost, baseline in zip(costs, baselines, strict=True))


def _cost(server: Server, count: int, *, fresh: bool) -> float:
    return asyncio.run(rendezvous(server.port, server.port, [server], count, fresh=fresh))[0]


def _broker(settings: Settings) -> AbstractContextManager[Server]:
    if settings.target is not None:
        # The Go broker hands clients to the proxies of an earlier round until their polls time out.
        time.sleep(settings.size(10, 0))
        return nullcontext(settings.target)
    return daemon(settings, "snowflake-broker", *settings.size((), ("--proxy-timeout", 1)), pinned=True)


def run(settings: Settings) -> Iterator[Figure]:
    polls = settings.size(10_000, 100)
    claim_descriptors(polls + 1000)
    # First, while the server has no freed memory to reuse.
    with _broker(settings) as broker:
        idle = asyncio.run(idle_polls(broker.port, [broker], polls))
    yield Figure(f"memory per waiting proxy, {polls:,} waiting", idle.kib[0], "KiB", must=6, aim=4)
    yield Figure("CPU per poll that times out, with its connection", idle.cpu_microseconds[0], "µs")

    for name, fresh, must, aim in (
        ("keep-alive", False, 0.19, 0.14),
        ("fresh connections", True, 0.40, 0.32),
    ):
        ours, plain = [], []
        for _ in range(settings.size(3, 1)):
            with _broker(settings) as broker:
                ours.append(_cost(broker, settings.size(6400 if fresh else 16_000, 64), fresh=fresh))
            plain.append(plain_cost(settings, fresh=fresh))
        yield Figure(f"CPU per rendezvous, {name}", median(ours), "µs")
        yield Figure("  plain Klein's", median(plain), "µs")
        yield Figure("  ÷ plain Klein's", ratio(ours, plain), must=must, aim=aim)
