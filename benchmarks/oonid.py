"""oonid: many URLs at once, and a large result.

web_connectivity measures 1,000 URLs on loopback that each take 200 ms, of which every tenth gets a
block page, against a real ooni-helpers. The baseline is a second oonid with ``--concurrency 1``. It
measures the first 100 URLs, and its time is multiplied by ten. Meanwhile the progress is polled
every 20 ms. Then a run of large pages makes a result of over 100 MB, which a fresh oonid serves.
"""

import http.client
import json
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

from benchmarks.harness import Figure, Server, Settings, daemon, free_port, running
from waypost.demo.ooni_censor import REPLACED

_TEST = "/tests/web_connectivity"
_MAX_SECONDS = 150


@dataclass
class _Outcome:
    result: str
    seconds: float
    cpu_seconds: float
    verdicts: dict[str, tuple[str, str]]
    latencies: list[float]


def _connect(server: Server) -> "closing[http.client.HTTPConnection]":
    return closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=60))


def _call(connection: http.client.HTTPConnection, path: str, body: object = None) -> Any:
    connection.request(
        "GET" if body is None else "POST", path, None if body is None else json.dumps(body).encode()
    )
    response = connection.getresponse()
    reply = json.load(response)
    if response.status != 200:
        raise RuntimeError(f"{path}: {reply}")
    return reply


def _measure(oonid: Server, urls: list[str]) -> _Outcome:
    latencies = []
    with _connect(oonid) as connection:
        began, cpu = time.monotonic(), oonid.cpu_seconds()
        progress = _call(connection, f"{_TEST}/start", {"urllist": urls, "collector": False})
        while progress["status"] == "running" and time.monotonic() < began + _MAX_SECONDS:
            time.sleep(0.02)
            asked = time.monotonic()
            progress = _call(connection, _TEST)
            latencies.append(time.monotonic() - asked)
        seconds, cpu = time.monotonic() - began, oonid.cpu_seconds() - cpu
        if progress["status"] != "complete":
            raise RuntimeError(f"the run is {progress['status']} at {progress['percentage']}%")
        rows = _call(connection, f"/results/{progress['results']}")["verdicts"]
    verdicts = {row["input"]: (row["verdict"], row["summary"]) for row in rows}
    return _Outcome(progress["results"], seconds, cpu, verdicts, sorted(latencies))


def _concurrency_figures(urls: list[str], together: _Outcome, in_turn: _Outcome) -> Iterator[Figure]:
    baseline = in_turn.seconds * len(urls) / len(in_turn.verdicts)
    wrong = sum(together.verdicts[url][0] != ("blocked" if REPLACED in url else "ok") for url in urls)
    changed = sum(together.verdicts[url] != verdict for url, verdict in in_turn.verdicts.items())
    latencies = together.latencies
    yield Figure(f"time for {len(urls):,} URLs", together.seconds, "s")
    yield Figure(
        "sooner than one at a time", baseline / together.seconds, "x", must=10, higher_is_better=True
    )
    yield Figure("verdicts that are wrong, or differ from one at a time", wrong + changed, must=0)
    yield Figure("CPU for each URL", 1000 * together.cpu_seconds / len(urls), "ms")
    yield Figure("API latency meanwhile, median", 1000 * latencies[len(latencies) // 2], "ms")
    yield Figure("API latency meanwhile, 99th percentile", 1000 * latencies[len(latencies) * 99 // 100], "ms")
    yield Figure("API latency meanwhile, worst", 1000 * latencies[-1], "ms", must=50)


def _serving_figures(oonid: Server, result: str) -> Iterator[Figure]:
    before, size = oonid.resident_bytes(), 0
    with _connect(oonid) as connection:
        connection.request("GET", f"/results/{result}/nettest/web_connectivity")
        response = connection.getresponse()
        # A reader that stalls would make a server with no back-pressure hold it all.
        time.sleep(1)
        while chunk := response.read(2**20):
            size += len(chunk)
    yield Figure("size of the large result", size / 1e6, "MB", must=100, higher_is_better=True)
    yield Figure("memory added by serving it", (oonid.peak_bytes() - before) / 1e6, "MB", must=20)


def run(settings: Settings) -> Iterator[Figure]:
    site, open_dns, censored_dns = free_port(), free_port(), free_port()
    hosts = ["weather.example"] * 9 + [REPLACED]
    urls = [f"http://{hosts[number % 10]}:{site}/{number}" for number in range(settings.size(1000, 10))]
    large = [f"http://{hosts[0]}:{site}/large/{number}" for number in range(settings.size(780, 2))]
    state = settings.scratch / "oonid"
    with ExitStack() as stack:
        command = [sys.executable, "-m", "benchmarks.oonid_sites", site, open_dns, censored_dns]
        stack.enter_context(running(command, site, settings.scratch / "sites.log"))
        options = [
            word for name in ("echo", "headers", "dns") for word in (f"--{name}-listen", "127.0.0.1:0")
        ]
        options += ["--allow-private", "--resolver", f"127.0.0.1:{open_dns}"]
        helpers = stack.enter_context(daemon(settings, "ooni-helpers", *options))
        lab = ["--bouncer", helpers.url, "--allow-private", "--resolver", f"127.0.0.1:{censored_dns}"]
        with daemon(settings, "oonid", *lab, "--concurrency", 1) as oonid:
            in_turn = _measure(oonid, urls[: len(urls) // 10])
        with daemon(settings, "oonid", *lab, state_dir=state) as oonid:
            yield from _concurrency_figures(urls, _measure(oonid, urls), in_turn)
            result = _measure(oonid, large).result
        with daemon(settings, "oonid", *lab, state_dir=state) as oonid:
            yield from _serving_figures(oonid, result)
