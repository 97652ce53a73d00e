"""The delegated router's lookups, memory, writes and expiry.

Each store holds 100 keys for each peer. Lookups of random stored keys go over 32 kept-alive
connections, and a rate is requests for each second of the server's CPU. The baseline is a stock
Klein route that returns a constant. Servers take turns, and a ratio is the median over the rounds.

Writes are signed announcements of 100 new keys, sent one after another and timed by the wall
clock. Their baseline is Python's sqlite3 inserting the same rows into the same tables, with one
synchronous WAL commit for each 100. For expiry, a daemon starts with 200,000 expired records, and
lookups and writes are timed until it has removed them.

With --port and --pid, another router is filled by signed writes, and only its lookups are measured.
"""

import random
import shutil
import sqlite3
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path
from statistics import median, quantiles

from benchmarks import routing_load as load
from benchmarks.harness import Figure, Server, Settings, daemon, free_port, running
from routing.ipfs.announcements import DEFAULT_TTL_MS, Announcement
from routing.ipfs.records import digest
from routing.ipfs.schema import SCHEMA

TAKES_TARGET = True
_EXPIRY_DEADLINE_SECONDS = 90


def run(settings: Settings) -> Iterator[Figure]:
    records = settings.size(1_000_000, 1000)
    if settings.target is not None:
        load.send_all(settings.target, [load.write(first) for first in range(0, records, load.KEYS_PER_PEER)])
        yield from _lookups(settings, settings.target, records)
        return
    large, small, empty = (settings.scratch / name for name in ("large", "small", "empty"))
    load.fill(large, range(records))
    load.fill(small, range(records // 10))
    load.fill(empty, range(0))
    with _router(settings, large) as server:
        yield from _lookups(settings, server, records)
        with _router(settings, small) as smaller:
            rates = _rounds(settings, (server, records), (smaller, records // 10))
        name = f"lookup rate with {records:,} records, to that with {records // 10:,}"
        yield Figure(name, _ratio(*rates), "x", must=0.8, higher_is_better=True)
        yield from _writes(settings, server, large, records)
        yield Figure("peak resident memory", server.peak_bytes() / 1e6, "MB", must=200)
    with _router(settings, empty) as server:
        yield from _writes(settings, server, empty, 0)
    yield from _expiry(settings, small, records // 10)


def _router(settings: Settings, state_dir: Path) -> AbstractContextManager[Server]:
    return daemon(settings, "delegated-routing", state_dir=state_dir)


def _ratio(rates: Sequence[float], baselines: Sequence[float]) -> float:
    return median(rate / baseline for rate, baseline in zip(rates, baselines, strict=True))


def _rounds(settings: Settings, *stores: tuple[Server, int], as_kubo: bool = False) -> list[list[float]]:
    """Each server's rates. The first round only warms them up."""
    rates: list[list[float]] = [[] for _ in stores]
    for _ in range(settings.size(10, 2)):
        for measured, (server, records) in zip(rates, stores, strict=True):
            numbers = random.choices(range(records), k=settings.size(4000, 40))
            measured.append(
                load.per_cpu_second(server, (load.lookup(each, as_kubo=as_kubo) for each in numbers))
            )
    return [measured[1:] for measured in rates]


def _lookups(settings: Settings, server: Server, records: int) -> Iterator[Figure]:
    port = free_port()
    command = [sys.executable, "-m", "benchmarks.constant_klein", port]
    with running(command, port, settings.scratch / "klein.log") as klein:
        ours, stock = _rounds(settings, (server, records), (klein, records))
        filtered = _rounds(settings, (server, records), (klein, records), as_kubo=True)
    yield Figure("stock Klein's constant answers, each CPU second", median(stock))
    yield Figure(f"lookups among {records:,} records, each CPU second", median(ours))
    for name, ratio in (("lookup", _ratio(ours, stock)), ("filtered NDJSON lookup", _ratio(*filtered))):
        yield Figure(f"{name} rate, to stock Klein's", ratio, "x", must=1.5, aim=3, higher_is_better=True)


def _writes(settings: Settings, server: Server, state_dir: Path, records: int) -> Iterator[Figure]:
    copy = shutil.copy(state_dir / SCHEMA.file_name, settings.scratch / f"plain-{records}.sqlite")
    count, ours, plain = settings.size(50, 3), [], []
    with closing(sqlite3.connect(copy)) as connection:
        connection.execute("PRAGMA synchronous = FULL")
        for turn in range(settings.size(7, 1)):
            firsts = [records + (turn * count + index) * load.KEYS_PER_PEER for index in range(count)]
            ours.append(count / load.send_all(server, [load.write(first) for first in firsts], connections=1))
            batches = [load.announcement(first, load.now() + DEFAULT_TTL_MS) for first in firsts]
            plain.append(count / _insert_plainly(connection, batches))
    store = f"{records:,} records" if records else "an empty store"
    yield Figure(f"signed writes of 100 keys into {store}, each second", median(ours))
    name = f"write rate into {store}, to plain sqlite3's"
    yield Figure(name, _ratio(ours, plain), "x", must=0.5, higher_is_better=True)


def _insert_plainly(connection: sqlite3.Connection, batches: Sequence[Announcement]) -> float:
    prepared = []
    for each in batches:
        (peer, kind, body), record_id = each.record, digest(each.record.body)
        times = (each.expires, each.forget)
        providers = [(key, peer, kind, record_id, each.timestamp, each.tag, *times) for key in each.keys]
        prepared.append(((record_id, peer, kind, each.timestamp, *times, body), providers))
    start = time.perf_counter()
    for record, providers in prepared:
        with connection:
            connection.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?)", record)
            connection.executemany("INSERT INTO providers VALUES (?, ?, ?, ?, ?, ?, ?, ?)", providers)
    return time.perf_counter() - start


def _expiry(settings: Settings, state_dir: Path, records: int) -> Iterator[Figure]:
    expired = 2 * records
    load.fill(state_dir, range(records, records + expired), expired=True)
    lookups: list[float] = []
    writes: list[float] = []
    with _router(settings, state_dir) as server, closing(load.Connection(server)) as connection:
        # The port accepts before the daemon has finished starting.
        connection.timed(load.lookup(0))
        start = time.perf_counter()
        while not writes or _has_expired_records(state_dir):
            if time.perf_counter() - start > _EXPIRY_DEADLINE_SECONDS:
                raise RuntimeError("the expired records are still there")
            lookups += [connection.timed(load.lookup(random.randrange(records))) for _ in range(200)]
            writes.append(connection.timed(load.write(records + expired + len(writes) * load.KEYS_PER_PEER)))
        seconds = time.perf_counter() - start
    yield Figure("expired records removed each second, under load", expired / seconds)
    yield Figure("lookup during expiry, 99th percentile", quantiles(lookups, n=100)[-1] * 1000, "ms", must=20)
    yield Figure("slowest lookup during expiry", max(lookups) * 1000, "ms", must=250)
    yield Figure("slowest write during expiry", max(writes) * 1000, "ms", must=1000)


def _has_expired_records(state_dir: Path) -> bool:
    with closing(sqlite3.connect(state_dir / SCHEMA.file_name)) as connection:
        return bool(connection.execute("SELECT min(forget) <= ? FROM providers", [load.now()]).fetchone()[0])
