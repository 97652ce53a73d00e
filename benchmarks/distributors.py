"""What a bridge request costs rdsys-moat and rdsys-https, behind a backend with 2,000 or 20,000 bridges.

The bridges are made up, and are split evenly between the two pools. One in ten is blocked in the
requester's country. Each request comes from a random network, over one kept-alive connection. A cost
is the distributor's CPU time for a request, as the median of nine rounds. The rounds alternate
between the two sizes, so that both meet the same load on the machine.
"""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from random import Random
from statistics import median
from typing import NamedTuple

from benchmarks.harness import Figure, Server, Settings, daemon
from benchmarks.make_bridges import make_bridges


class Distributor(NamedTuple):
    command: str
    method: str
    path: str
    body: bytes | None
    lines: int
    requests_per_round: int


_DISTRIBUTORS = (
    Distributor("rdsys-moat", "POST", "/moat/circumvention/settings", b'{"transports": ["obfs4"]}', 3, 2000),
    Distributor("rdsys-https", "GET", "/bridges?transport=obfs4", None, 2, 400),
)
_RANDOM = Random(0)


def run(settings: Settings) -> Iterator[Figure]:
    sizes = settings.size((2000, 20_000), (50, 100))
    with ExitStack() as stack:
        configs = [_start_backend(settings, stack, size) for size in sizes]
        for distributor in _DISTRIBUTORS:
            servers = [
                stack.enter_context(daemon(settings, distributor.command, "--config", each))
                for each in configs
            ]
            for server in servers:
                _await_pool(server)
            requests = settings.size(distributor.requests_per_round, 5)
            rounds = [
                [_cost(distributor, server, requests) for server in servers]
                for _ in range(settings.size(9, 1))
            ]
            for size, costs in zip(sizes, zip(*rounds, strict=True), strict=True):
                yield Figure(
                    f"{distributor.command}: a request at {size:,} bridges", median(costs) * 1e6, "µs"
                )
            ratio = median(large / small for small, large in rounds)
            yield Figure(f"{distributor.command}: at {sizes[1]:,} ÷ at {sizes[0]:,}", ratio, must=1.2)
            yield Figure(
                f"{distributor.command}: peak memory at {sizes[1]:,}", servers[1].peak_bytes() / 1e6, "MB"
            )


def _start_backend(settings: Settings, stack: ExitStack, size: int) -> Path:
    """Returns the config for its distributors."""
    folder = settings.scratch / str(size)
    files = make_bridges(folder, size)

    def written(name: str, text: str) -> str:
        (folder / name).write_text(text)
        return str(folder / name)

    records = Path(files["extrainfo_file"]).read_text().splitlines()
    fingerprints = [line.split()[2] for line in records if line.startswith("extra-info ")]
    blocks = "".join(f"fingerprint {each} country-code ru\n" for each in fingerprints[1::10])
    backend: dict[str, object] = {
        **files,
        "blocklist_file": written("blocklist", blocks),
        "distribution_proportions": {"https": 1, "settings": 1},
        "api_tokens": {"https": "https-token", "moat": "moat-token"},
    }
    backend_config = written("backend.json", json.dumps({"backend": backend}))
    server = stack.enter_context(daemon(settings, "rdsys", "--config", backend_config))
    backend["web_api"] = {"api_address": f"127.0.0.1:{server.port}"}
    advice = {"ru": {"settings": [{"bridges": {"type": "obfs4", "source": "bridgedb"}}]}}
    moat = {
        "geoipdb": written("geoip", f"0,{2**32 - 1},RU\n"),
        "circumvention_map": written("map.json", json.dumps(advice)),
        "trust_proxy": True,
    }
    https = {"time_distribution": {"num_bridges_per_request": 2, "num_periods": 2}, "trust_proxy": True}
    return Path(
        written(
            "config.json", json.dumps({"backend": backend, "distributors": {"moat": moat, "https": https}})
        )
    )


def _connection(server: Server) -> closing[HTTPConnection]:
    return closing(HTTPConnection("127.0.0.1", server.port, timeout=60))


def _await_pool(server: Server) -> None:
    with _connection(server) as connection:
        for _ in range(1200):
            connection.request("GET", "/healthz")
            if json.load(connection.getresponse())["backend"] == "connected":
                return
            time.sleep(0.05)
    raise RuntimeError("the distributor did not reach its backend")


def _cost(distributor: Distributor, server: Server, requests: int) -> float:
    with _connection(server) as connection:
        started = server.cpu_seconds()
        for _ in range(requests):
            headers = {"X-Forwarded-For": ".".join(map(str, _RANDOM.randbytes(4)))}
            connection.request(distributor.method, distributor.path, distributor.body, headers)
            if connection.getresponse().read().count(b" cert=") != distributor.lines:
                raise RuntimeError(f"{distributor.command} did not give {distributor.lines} lines")
        return (server.cpu_seconds() - started) / requests
