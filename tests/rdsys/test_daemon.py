"""The real daemon: signals, sockets, disks and what it leaves behind."""

import json
import shutil
import socket
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import count
from pathlib import Path

import pytest

from rdsys.api import MAX_POST_BYTES
from tests.rdsys.rig import bearer
from tests.rdsys.running import Stream, configure, get, metric, pools, post
from tests.rdsys.samples import LINK, TOKENS, Sample, fingerprint, posted, samples, write_authority
from tests.support import network
from tests.support.daemons import run_waypost, wait_for
from tests.support.needs import DATA


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_a_stream_follows_files_posts_and_sighup_and_ends_cleanly(daemons, tmp_path, http):
    backend = daemons.start("rdsys", *configure(tmp_path, samples(2)), "--http", http)
    with Stream(backend) as stream:
        assert stream.next() == [0, 1]
        write_authority(tmp_path, samples(3))
        assert stream.next() == [2]
        assert post(backend, "https", posted(7)) == 200
        assert stream.next() == [7]

        (tmp_path / "config.json").write_text("{")
        write_authority(tmp_path, samples(4))
        backend.reload()
        assert stream.next() == [3]
        assert "config.json:1: not valid JSON" in backend.log
        configure(tmp_path, samples(4), api_tokens=TOKENS | {"moat": "another"})
        backend.reload()
        assert post(backend, "moat", posted(8)) == 401

        with Stream(backend):
            assert metric(backend, "streams") == 2
        wait_for(lambda: metric(backend, "streams") == 1)
        with socket.create_connection(("127.0.0.1", backend.port), 30) as large:
            large.sendall(
                b"POST /resources HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % (MAX_POST_BYTES + 1)
            )
            assert large.recv(12) == b"HTTP/1.1 413"
        backend.stop()
        assert stream.response.read() == b""
    for secret in ("-secret", "198.18.", "203.0.113.", "c2VjcmV0", "AB00"):
        assert secret not in backend.log
    assert b"-secret" not in (backend.state_dir / "rdsys.sqlite").read_bytes()
    assert {path.stat().st_mode & 0o077 for path in backend.state_dir.iterdir()} == {0}


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_a_reader_that_never_reads_is_disconnected_while_another_gets_everything(daemons, tmp_path, http):
    backend = daemons.start("rdsys", *configure(tmp_path, []), "--http", http)
    with Stream(backend, window=4096) as stuck, Stream(backend) as healthy:
        assert healthy.next() == []
        for turn in range(20):
            padded = (posted(number, blocked_in={"x" * 60: True, str(turn): True}) for number in range(3000))
            assert post(backend, "https", *padded) == 200
            assert len(healthy.next("changed" if turn else "new")) == 3000
            if metric(backend, "dropped_streams_total"):
                break
        wait_for(lambda: metric(backend, "streams") == 1)
        with pytest.raises((ConnectionError, HTTPException)):
            stuck.response.read()


def test_kill_9_loses_no_acknowledged_post_and_no_assignment(daemons, tmp_path, engine):
    bridges, acknowledged, numbers = samples(200, request=None), [], count(1002, 2)
    backend = daemons.start("rdsys", *configure(tmp_path, bridges), *engine.arguments)
    before = pools(backend)

    def post_until_it_dies():
        with suppress(OSError, HTTPException):
            while True:
                pair = (even := next(numbers)), even + 1
                assert post(backend, "https", *map(posted, pair)) == 200
                acknowledged.extend(pair)

    with ThreadPoolExecutor() as threads:
        posters = [threads.submit(post_until_it_dies) for _ in range(4)]
        try:
            wait_for(lambda: len(acknowledged) > 60)
        finally:
            backend.kill()
    assert [poster.result() for poster in posters] == [None] * 4
    configure(tmp_path, bridges, distribution_proportions={"https": 1, "moat": 0})
    backend.start()
    after = pools(backend)
    assert after["moat"] == before["moat"] != []
    assert set(after["https"]) >= {*before["https"], *acknowledged}
    assert all(number ^ 1 in after["https"] for number in after["https"] if number > 1000)


def test_a_full_disk_refuses_posts_and_loses_nothing(daemons, tmp_path):
    network.require_isolation()
    disk = tmp_path / "disk"
    disk.mkdir()
    wrapper = ["unshare", "-m", "sh", "-c", f'mount -t tmpfs -o size=1m tmpfs {disk} && exec "$@"', "sh"]
    arguments = configure(tmp_path, samples(3), assignments_file=str(disk / "assignments"))
    backend = daemons.start("rdsys", *arguments, state_dir=disk, wrapper=wrapper)
    assert post(backend, "https", posted(5)) == 200
    filler = Path(f"/proc/{backend.process.pid}/root{disk}/filler")
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(2**20))
    assert post(backend, "https", *map(posted, range(10, 100))) == 503
    write_authority(tmp_path, [Sample(0), Sample(1, "none"), Sample(2), Sample(3)])
    backend.reload()
    assert pools(backend)["https"] == [0, 2, 3, 5]
    assert backend.request("GET", "/healthz").json()["status"] == "degraded"
    filler.unlink()
    assert post(backend, "https", posted(6)) == 200
    assert pools(backend)["https"] == [0, 2, 3, 5, 6]
    assert backend.request("GET", "/healthz").json()["status"] == "ok"


def test_bridgestrap_and_onbasca_are_asked_as_the_config_says(daemons, tmp_path):
    bridges, asked = samples(4), set()

    class Testers(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.add((self.path, self.headers["authorization"]))
            lines = json.loads(self.rfile.read(int(self.headers["content-length"])))["bridge_lines"]
            results = {
                line: {"functional": line != bridges[0].line, "ratio": 0.1 if line == bridges[1].line else 1}
                for line in lines
            }
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps({"bridge_results": results}).encode())

    with HTTPServer(("127.0.0.1", 0), Testers) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        keys = {"bandwidth_ratio_threshold": 0.75}
        for name in ("bridgestrap", "onbasca"):
            keys |= {
                f"{name}_endpoint": f"http://127.0.0.1:{server.server_port}/{name}",
                f"{name}_token": name,
            }
        backend = daemons.start("rdsys", *configure(tmp_path, bridges, **keys))
        wait_for(lambda: pools(backend)["https"] == [2, 3])
        server.shutdown()
    assert asked == {("/bridgestrap", "Bearer bridgestrap"), ("/onbasca", "Bearer onbasca")}
    backend.reload()
    wait_for(lambda: len(backend.request("GET", "/healthz").json()["troubles"]) == 2)
    assert pools(backend)["https"] == [2, 3]
    assert "198.18." not in backend.log


def test_the_first_releases_state_opens_whole(daemons, tmp_path):
    """Its records were written in the year 2200, so that they have not expired."""
    state = shutil.copytree(DATA / "state" / "rdsys", tmp_path / "state")
    keys = {
        "probe_tokens": {"a": "a-secret", "b": "b-secret"},
        "probe_pools": ["moat"],
        "probe_share": 1,
        "bridgestrap_endpoint": f"http://127.0.0.1:{network.free_port()}/",
        "distribution_proportions": {"https": 1, "moat": 0},
    }
    backend = daemons.start("rdsys", *configure(tmp_path, samples(8, request=None), **keys), state_dir=state)
    assert pools(backend) == {"https": [3, 6, 20], "moat": [0, 1, 2, 4, 5]}
    assert [each["params"] for each in get(backend) if each.get("address") == "203.0.113.7"] == [
        posted(20)["params"]
    ]
    assert LINK.items() <= get(backend, "gettor")[0].items()
    assert b"dysfunctional\n  Error: timed out" in backend.request("GET", f"/status?id={fingerprint(7)}").body
    (line,) = backend.request("GET", "/targets?country=ru", None, bearer("a")).json()["bridge_lines"]
    blocked = {each["fingerprint"]: each["blocked_in"] for each in get(backend, "moat") if each["blocked_in"]}
    assert blocked == {line.split()[2]: {"ru": True}}


def test_a_newer_state_or_a_missing_config_is_refused_in_one_line(tmp_path):
    state = shutil.copytree(DATA / "state" / "rdsys", tmp_path / "state")
    with closing(sqlite3.connect(state / "rdsys.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    for arguments, cause in (
        (configure(tmp_path, []), "from a newer Waypost"),
        ([], "--config FILE is required"),
    ):
        result = run_waypost("rdsys", "--state-dir", state, "--listen", "127.0.0.1:0", *arguments)
        assert (result.returncode, result.stderr.count("\n"), cause in result.stderr) == (1, 1, True)
