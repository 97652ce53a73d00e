"""The real daemon, over real sockets."""

import codecs
import json
import os
import shlex
import socket
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest

from routing.ipfs import sign_record
from tests.routing.ipfs.live import ROUTER, Announcer, announce, found, health
from tests.routing.ipfs.samples import (
    CID,
    GRAPHSYNC,
    HOUR,
    IPNS,
    NDJSON,
    TCP,
    WSS,
    cid,
    peer_key,
    read_record,
)
from tests.support import network
from tests.support.daemons import BIN, run_waypost, wait_for
from tests.support.docs import code_blocks
from tests.support.needs import ROOT, program

ALICE, BOB = peer_key(1), peer_key(2)


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_routes_and_body_limits_on_each_http_server(daemons, http):
    router = daemons.start(ROUTER, "--http", http, "--empty-status", "200", "--max-records", "101")
    assert announce(router, ALICE, [CID]).status == 200
    assert announce(router, BOB, [cid(number) for number in range(100)], Note="x" * 30_000).status == 200
    assert announce(router, BOB, [CID]).status == 503
    assert found(router, CID) == found(router, f"{CID}/") == [read_record(ALICE)]
    name = f"ipns/{ALICE.ipns_name}"
    for method, path, size, status in [
        ("GET", f"providers/{cid('other')}", 0, 200),
        ("HEAD", f"providers/{CID}", 0, 200),
        ("OPTIONS", "providers/", 0, 204),
        ("GET", "providers", 0, 501),
        ("GET", "providers/", 0, 501),
        ("GET", "other", 0, 400),
        ("PUT", "providers/", 2**20, 422),
        ("PUT", "providers", 2**20 + 1, 413),
        ("PUT", name, 10_241, 400),
        ("PUT", name, 20_000, 413),
    ]:
        reply = router.request(method, f"/routing/v1/{path}", bytes(size), {"content-type": IPNS})
        assert (path, reply.status, reply.headers["access-control-allow-origin"]) == (path, status, "*")


def test_a_stream_is_flushed_as_real_upstreams_answer_and_sigterm_ends_it(daemons):
    upstream = daemons.start(ROUTER)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent_url = f"http://127.0.0.1:{silent.getsockname()[1]}/path-secret"
        router = daemons.start(ROUTER, "--upstream", upstream.url, "--upstream", silent_url)
        announce(router, ALICE, [CID])
        announce(upstream, BOB, [CID])
        with closing(HTTPConnection("127.0.0.1", router.port, timeout=20)) as connection:
            connection.request("GET", f"/routing/v1/providers/{CID}", headers={"accept": NDJSON})
            stream = connection.getresponse()
            assert [json.loads(stream.readline()) for _ in range(2)] == [read_record(ALICE), read_record(BOB)]
            router.stop()
            assert stream.read() == b""
    assert "path-secret" not in router.log and CID not in router.log


def test_the_sample_options_and_that_no_sender_or_lookup_is_kept(daemons):
    sample = (ROOT / "deploy" / "examples" / "delegated-routing.options").read_text()
    router = daemons.start(ROUTER, *shlex.split(sample.partition("\nOPTIONS=")[2]), "--rate-limit", "1")
    sender = {"x-forwarded-for": "198.51.100.77"}
    announce(router, ALICE, [CID], sender, Addrs=[TCP, WSS])
    assert found(router, CID) == [read_record(ALICE, [WSS])]
    path = f"/routing/v1/providers/{cid('wanted')}"
    wait_for(lambda: router.request("GET", path, headers=sender).status == 429)
    assert router.request("GET", path, headers={"x-forwarded-for": "198.51.100.78"}).status == 404
    files = list(router.state_dir.iterdir())
    kept = b"".join(file.read_bytes() for file in [*files, router.log_file])
    kept += router.request("GET", "/prometheus").body
    assert WSS.encode() in kept and b"198.51.100" not in kept and cid("wanted").encode() not in kept
    assert [file for file in files if file.stat().st_mode & 0o077] == []


def test_the_token_file_as_people_save_it_and_its_reload(daemons, tmp_path):
    token_file = tmp_path / "token"
    token_file.write_bytes(codecs.BOM_UTF16_LE + "# note\r\n first-secret \r\n\r\n".encode("utf-16-le"))
    router = daemons.start(ROUTER, "--write-token-file", token_file)

    def works(word):
        body, headers = {"Keys": [CID], "Providers": [GRAPHSYNC]}, {"authorization": f"Bearer {word}-secret"}
        [result] = router.request("PUT", "/routing/v1/providers", body, headers).json()["ProvideResults"]
        return "Error" not in result

    assert (works("first"), works("second")) == (True, False)
    for content in ("second-secret", ""):
        token_file.write_text(content)
        router.reload()
        assert (works("first"), works("second")) == (False, True)
    assert "-secret" not in router.log


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--upstream", "http://user:hush@127.0.0.1:9"], "--upstream: expected a router's URL"),
        (["--empty-status", "204"], "--empty-status: expected 404 or 200"),
        (["--write-token-file", "/nonexistent"], "/nonexistent: No such file"),
    ],
)
def test_a_bad_option_gives_one_line(tmp_path, arguments, cause):
    result = run_waypost(ROUTER, "--state-dir", tmp_path, *arguments, timeout=60)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert cause in result.stderr and "hush" not in result.stderr


def test_kill_9_loses_no_acknowledged_write(daemons, engine):
    router, name = daemons.start(ROUTER, *engine.arguments), f"/routing/v1/ipns/{ALICE.ipns_name}"
    for turn in range(2):
        record = sign_record(ALICE, "/ipfs/x", sequence=turn, expires=time.time() + HOUR)
        with Announcer([router] * 3, first=turn * 10**6) as announcer:
            announcer.wait_for_more(20)
            assert router.request("PUT", name, record, {"content-type": IPNS}).status == 200
            router.kill()
        router.start()
        announcer.check(router)
        assert router.request("GET", name).body == record


def test_a_full_disk_gives_503_and_damages_nothing(daemons, tmp_path):
    network.require_isolation()
    (disk := tmp_path / "disk").mkdir()
    script = f'mount -t tmpfs -o size=1m tmpfs {disk} && exec "$@"'
    wrapper = [program("unshare", "util-linux"), "--mount", "sh", "-c", script, "sh"]
    router = daemons.start(ROUTER, state_dir=disk, wrapper=wrapper)
    filler = Path(f"/proc/{router.process.pid}/root{disk}/filler")
    assert announce(router, ALICE, [CID]).status == 200
    with pytest.raises(OSError, match="No space"):
        filler.write_bytes(bytes(2**20))
    refusal = announce(router, BOB, [CID])
    record = sign_record(ALICE, "/ipfs/x", sequence=1, expires=time.time() + HOUR)
    name = f"/routing/v1/ipns/{ALICE.ipns_name}"
    assert refusal.status == router.request("PUT", name, record, {"content-type": IPNS}).status == 503
    assert (refusal.headers["retry-after"], health(router)) == ("5", "degraded")
    assert found(router, CID) == [read_record(ALICE)]
    filler.unlink()
    assert (announce(router, BOB, [CID]).status, health(router), len(found(router, CID))) == (200, "ok", 2)


def test_the_examples_in_the_manual(daemons, tmp_path):
    network.require_isolation()
    program("curl")
    daemons.start(ROUTER, "--listen", "127.0.0.1:8190")
    [script], [example], [record] = (code_blocks(ROUTER, language) for language in ("sh", "python", "json"))
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "XDG_DATA_HOME": str(tmp_path)}
    heading, address, reply = subprocess.check_output(
        ["sh", "-ec", script], text=True, cwd=tmp_path, env=environment
    ).splitlines()
    assert json.loads(reply) == {"Providers": [json.loads(record) | {"ID": heading.split()[0]}]}
    assert address.strip() == TCP and (tmp_path / "waypost" / "peer.key").exists()
    assert subprocess.check_output([sys.executable, "-c", example], text=True, timeout=60).splitlines() == [
        "['/dns4/node.example.org/tcp/4001']",
        "/ipfs/bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e",
    ]
