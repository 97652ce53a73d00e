"""What a rendezvous costs across two brokers, with Redis's share.

The load is that of the snowflake benchmark, but every proxy uses one broker and every client the
other, so each offer and each answer crosses Redis. Cost is the CPU time of both brokers and of a
real redis-server on loopback, and each figure is the median of the rounds.
"""

import asyncio
import json
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median
from urllib.request import ProxyHandler, build_opener

from benchmarks.harness import Figure, Server, Settings, daemon, free_port, running
from benchmarks.rendezvous_load import idle_polls, rendezvous
from benchmarks.snowflake import plain_cost, ratio
from daemonkit.listening import claim_descriptors

# Tor's busiest day averaged 517 client requests a second.
HUNDREDFOLD_RATE = 100 * 517


def _await_group(broker: Server) -> None:
    for _ in range(200):
        with build_opener(ProxyHandler({})).open(f"{broker.url}/healthz") as reply:
            if json.load(reply)["redis"] == "ok":
                return
        time.sleep(0.05)
    raise RuntimeError("the broker did not reach Redis")


def run(settings: Settings) -> Iterator[Figure]:
    if (program := shutil.which("redis-server")) is None:
        print("skipped: this benchmark needs redis-server")
        return
    polls, port = settings.size(10_000, 100), free_port()
    claim_descriptors(polls + 1000)
    command = [program, "--port", port, "--bind", "127.0.0.1", "--save", "", "--dir", settings.scratch]
    options = ["--redis", f"redis://127.0.0.1:{port}", *settings.size((), ("--proxy-timeout", "1"))]
    with ExitStack() as stack:
        redis = stack.enter_context(running(command, port, settings.scratch / "redis.log"))
        one, other = (stack.enter_context(daemon(settings, "snowflake-broker", *options)) for _ in range(2))
        _await_group(one)
        _await_group(other)
        at_rest = one.resident_bytes() / 2**20
        idle = asyncio.run(idle_polls(one.port, [one, redis], polls))
        brokers, shared, plain = [], [], []
        for _ in range(settings.size(3, 1)):
            costs = asyncio.run(
                rendezvous(one.port, other.port, [one, other, redis], settings.size(12_800, 64))
            )
            brokers.append(costs[0] + costs[1])
            shared.append(costs[2])
            plain.append(plain_cost(settings))
    totals = [sum(parts) for parts in zip(brokers, shared, strict=True)]
    yield Figure("CPU per rendezvous across instances", median(totals), "µs")
    yield Figure("  the two brokers' share", median(brokers), "µs")
    yield Figure("  Redis's share", median(shared), "µs")
    yield Figure("  plain Klein's, in one process", median(plain), "µs")
    yield Figure("  ÷ plain Klein's", ratio(totals, plain), must=0.5)
    yield Figure("CPU per poll that times out, with its connection", idle.cpu_microseconds[0], "µs")
    yield Figure("  and in Redis", idle.cpu_microseconds[1], "µs")
    yield Figure("memory per waiting proxy", idle.kib[0], "KiB")
    yield Figure("  and in Redis", idle.kib[1], "KiB")
    yield Figure("memory of a broker at rest", at_rest, "MiB")
    rate = HUNDREDFOLD_RATE
    yield Figure(f"broker cores for {rate:,} rendezvous a second", median(brokers) * rate / 1e6)
    yield Figure("  and Redis cores", median(shared) * rate / 1e6)
