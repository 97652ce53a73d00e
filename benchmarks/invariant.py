"""The Invariant broker's registrations, lookups and memory.

10,000 servers register over 32 kept-alive connections, and the broker fetches each one's /id/ from
a relay on loopback. Lookups are of random ids, and each has a newly signed token. A rate is requests
for each second of the server's CPU. The baseline is a stock Klein route that returns a constant;
the two take turns, and the ratio is the median over the rounds.
"""

import random
import sys
from collections.abc import Iterator
from statistics import median

from benchmarks import routing_load as load
from benchmarks.calls import Call
from benchmarks.harness import Figure, Settings, daemon, free_port, running
from benchmarks.id_relay import id_relay
from routing.invariant import new_id


def _registration(server_id: str, relay: str) -> bytes:
    body = {"id": server_id, "url": f"{relay}/{server_id}", "kind": "storage"}
    return bytes(Call("POST", "/broker/register/", body))


def _lookup(server_id: str) -> bytes:
    return f"GET /broker/location/{server_id} HTTP/1.1\r\nHost: broker\r\nAccept: */*\r\n\r\n".encode()


def run(settings: Settings) -> Iterator[Figure]:
    ids = [new_id() for _ in range(settings.size(10_000, 40))]
    count, port = settings.size(4000, 40), free_port()
    baseline = [sys.executable, "-m", "benchmarks.constant_klein", port]
    with (
        id_relay() as relay,
        daemon(settings, "invariant-broker") as broker,
        running(baseline, port, settings.scratch / "klein.log") as klein,
    ):
        rate = load.per_cpu_second(broker, (_registration(each, relay) for each in ids))
        yield Figure("validated registrations, each CPU second", rate)
        rounds = [
            (
                load.per_cpu_second(broker, map(_lookup, random.choices(ids, k=count))),
                load.per_cpu_second(klein, map(load.lookup, range(count))),
            )
            for _ in range(settings.size(7, 1))
        ]
        yield Figure(
            f"lookups among {len(ids):,} servers, each CPU second", median(ours for ours, _ in rounds)
        )
        yield Figure("lookup rate, to stock Klein's", median(ours / stock for ours, stock in rounds), "x")
        yield Figure("peak resident memory", broker.peak_bytes() / 1e6, "MB")
