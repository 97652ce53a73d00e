"""The rdsys backend, on made-up bridges that are split evenly between two pools.

A cold load is the CPU time of a new process, imports included, up to its first answer, with an
empty state directory. stem's is the CPU time to parse the same three files and look at the same
fields, without its imports. The two take turns, and each figure is the median of five rounds. GET
/resources is the server's CPU time for one pool, once it has been asked before. Peak memory is the
process's high-water mark after the load, the replies, and reloads in which a tenth of the bridges
move. The stall is the slowest reply to /healthz, asked without a pause until every stream has its
diff, so it also holds any wait for a free core.

With a target, only GET /resources is measured, for the origin https, with the token in RDSYS_TOKEN.
"""

import json
import multiprocessing
import os
import selectors
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from statistics import median

import stem.descriptor

from benchmarks.harness import Figure, Server, Settings, daemon
from benchmarks.make_bridges import FILES, make_bridges
from daemonkit.listening import claim_descriptors

TAKES_TARGET = True
_TOKEN = os.environ.get("RDSYS_TOKEN", "HttpsApiTokenPlaceholder")
_STEM_FILES = {
    "networkstatus_file": ("bridge-network-status 1.2", ("fingerprint", "address", "or_port", "flags")),
    "descriptors_file": ("server-descriptor 1.0", ("fingerprint", "published", "bridge_distribution")),
    "extrainfo_file": ("extra-info 1.0", ("fingerprint", "published", "transport")),
}


def run(settings: Settings) -> Iterator[Figure]:
    if settings.target is not None:
        yield from _pool_reply(settings, settings.target)
        return
    count, readers = settings.size((20_000, 1000), (200, 10))
    claim_descriptors(readers)
    directory = settings.scratch / "authority"
    files = make_bridges(directory, count)
    rounds = range(settings.size(5, 1))
    timings = [(_cold_seconds(settings, files), _stem_seconds(files)) for _ in rounds]
    cold_seconds, stem_seconds = map(median, zip(*timings, strict=True))
    yield Figure(f"cold load of {count:,} bridges", cold_seconds, "s")
    yield Figure("stem reading the same files", stem_seconds, "s")
    yield Figure("cold load ÷ stem", median(ours / theirs for ours, theirs in timings), must=0.5, aim=0.3)
    with _backend(settings, files) as server:
        yield from _pool_reply(settings, server)
        stalls = [
            _stall_seconds(server, directory, count, churn) for churn in settings.size((0.1, 0, 0.1), (0.1,))
        ]
        yield Figure("longest stall in a reload", max(stalls) * 1000, "ms", must=50)
        yield Figure(f"peak memory at {count:,} bridges", server.peak_bytes() / 1e6, "MB", must=130, aim=100)
        crowded = _stall_seconds(server, directory, count, 0, readers)
        yield Figure(f"longest stall in a reload, with {readers:,} streams", crowded * 1000, "ms", must=50)
        yield Figure(f"peak memory with {readers:,} streams", server.peak_bytes() / 1e6, "MB")
    make_bridges(directory, 5 * count)
    ratio = median(_cold_seconds(settings, files) for _ in rounds) / cold_seconds
    yield Figure(f"cold load at {5 * count:,} bridges ÷ at {count:,}", ratio, must=6, aim=5)
    with _backend(settings, make_bridges(directory, 20)) as server:
        yield from _fan_out(server, readers)


@contextmanager
def _backend(settings: Settings, files: dict[str, str]) -> Iterator[Server]:
    config = settings.scratch / "config.json"
    pools = {"api_tokens": {"https": _TOKEN}, "distribution_proportions": {"https": 1, "moat": 1}}
    config.write_text(json.dumps({"backend": files | pools}))
    with daemon(settings, "rdsys", "--config", config) as server:
        with _connection(server) as connection:
            _ask(connection, "/resources", ["obfs2"]).read()
        yield server


def _connection(server: Server) -> closing[HTTPConnection]:
    return closing(HTTPConnection("127.0.0.1", server.port, timeout=120))


def _ask(connection: HTTPConnection, path: str, types: list[str]) -> HTTPResponse:
    return _exchange(connection, "GET", path, {"request_origin": "https", "resource_types": types})


def _exchange(connection: HTTPConnection, method: str, path: str, body: object) -> HTTPResponse:
    connection.request(method, path, json.dumps(body).encode(), {"Authorization": f"Bearer {_TOKEN}"})
    response = connection.getresponse()
    if response.status != 200:
        raise RuntimeError(f"{path} answered {response.status}: {response.read(200)!r}")
    return response


def _cold_seconds(settings: Settings, files: dict[str, str]) -> float:
    with _backend(settings, files) as server:
        return server.cpu_seconds()


def _stem_seconds(files: dict[str, str]) -> float:
    started = time.process_time()
    for key, (kind, fields) in _STEM_FILES.items():
        for descriptor in stem.descriptor.parse_file(files[key], kind):
            for field in fields:
                getattr(descriptor, field)
    return time.process_time() - started


def _cpu_for_each(clock: Callable[[], float], rounds: int, work: Callable[[], object]) -> float:
    started = clock()
    for _ in range(rounds):
        work()
    return (clock() - started) / rounds


def _pool_reply(settings: Settings, server: Server) -> Iterator[Figure]:
    with _connection(server) as connection:

        def get() -> bytes:
            return _ask(connection, "/resources", ["obfs4", "vanilla"]).read()

        first = _cpu_for_each(server.cpu_seconds, 1, get)
        ours = _cpu_for_each(server.cpu_seconds, settings.size(100, 2), get)
        reply = json.loads(get())
    dumps = _cpu_for_each(time.process_time, settings.size(10, 2), lambda: json.dumps(reply))
    size = len(reply["working"] if isinstance(reply, dict) else reply)
    yield Figure(f"GET /resources, a pool of {size:,}", ours * 1000, "ms")
    yield Figure("GET /resources ÷ json.dumps", ours / dumps, must=0.3, aim=0.1)
    yield Figure("the first after a change ÷ json.dumps", first / dumps)


def _stall_seconds(server: Server, directory: Path, count: int, churn: float, readers: int = 1) -> float:
    staged = directory.with_name("staged")
    make_bridges(staged, count, churn)
    with _connection(server) as pinging, ExitStack() as stack:
        sockets = [stack.enter_context(_synchronized_stream(server)) for _ in range(readers)]
        # In a process of its own, so that it does not delay the pings.
        reader = multiprocessing.get_context("fork").Process(target=_read_one_diff_each, args=[sockets])
        reader.start()
        for name in FILES.values():
            (staged / name).replace(directory / name)
        longest = 0.0
        while reader.is_alive():
            started = time.perf_counter()
            pinging.request("GET", "/healthz")
            pinging.getresponse().read()
            longest = max(longest, time.perf_counter() - started)
        if reader.exitcode:
            raise RuntimeError("a stream did not get its diff")
    return longest


@contextmanager
def _synchronized_stream(server: Server) -> Iterator[socket.socket]:
    with _connection(server) as connection:
        stream = _ask(connection, "/resource-stream", ["obfs4", "vanilla"])
        _read_diff(stream)
        yield connection.sock


def _read_one_diff_each(sockets: list[socket.socket]) -> None:
    with selectors.DefaultSelector() as selector:
        for each in sockets:
            selector.register(each, selectors.EVENT_READ, each)
        while selector.get_map():
            for key, _ in selector.select():
                if not (data := key.data.recv(2**20)):
                    raise RuntimeError("the stream ended")
                if b"}\r\r" in data[-8:]:
                    selector.unregister(key.data)


def _read_diff(stream: HTTPResponse) -> None:
    while not (data := stream.read1(2**20)).endswith(b"\r"):
        if not data:
            raise RuntimeError("the stream ended")


def _fan_out(server: Server, readers: int) -> Iterator[Figure]:
    """The server's CPU time for a post of 100 bridges, with and without streams to tell."""
    numbers = iter(range(1, 10**6))
    streams: list[HTTPResponse] = []
    with ExitStack() as stack:
        poster = stack.enter_context(_connection(server))

        def post() -> None:
            bridges = [
                {"type": "obfs4", "address": "192.0.2.1", "port": 443, "fingerprint": f"{next(numbers):040X}"}
                for _ in range(100)
            ]
            _exchange(poster, "POST", "/resources", bridges).read()
            for stream in streams:
                _read_diff(stream)

        alone = _cpu_for_each(server.cpu_seconds, 10, post)
        for _ in range(readers):
            streams.append(_ask(stack.enter_context(_connection(server)), "/resource-stream", ["obfs4"]))
            _read_diff(streams[-1])
        shared = _cpu_for_each(server.cpu_seconds, 10, post)
    yield Figure(
        f"a diff of 100 bridges, for each of {readers:,} streams", (shared - alone) / readers * 1e6, "µs"
    )
