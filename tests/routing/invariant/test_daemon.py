"""The real daemon, among real servers."""

import codecs
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException

import pytest

from routing.invariant import Receipt, TokenVerifier, new_id
from routing.invariant.tap import Options
from tests.routing.invariant.servers import locate, register
from tests.support import network
from tests.support.daemons import run_waypost, wait_for
from tests.support.docs import code_blocks
from tests.support.needs import DATA, ROOT, program

BROKER = "invariant-broker"
REMOTE = {"x-forwarded-for": "192.0.2.1"}


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_a_server_that_moves_stalls_changes_its_id_and_dies(daemons, serve, http):
    broker = daemons.start(BROKER, "--http", http, "--url-ttl", "200")
    first = serve()
    server_id, second = first.id, serve(first.id)
    verifier = TokenVerifier(server_id, Receipt(**register(broker, first, kind="find").json()))
    assert broker.request("GET", "/broker/registered/find").json() == [server_id]
    assert broker.request("GET", "/broker/servers/none/", headers={"accept": "text/plain"}).body == b""

    assert register(broker, second).status == 409
    first.die()
    assert register(broker, second).status == 200
    location = locate(broker, server_id).json()
    assert location["url"] == second.url
    verifier.verify(location["token"])

    second.responsive.clear()
    asked = len(second.paths)
    wait_for(lambda: locate(broker, server_id).json()["ttl"] == 1 and len(second.paths) > asked)
    assert {locate(broker, server_id).json()["ttl"] for _ in range(20)} == {1}
    assert len(second.paths) == asked + 1
    second.responsive.set()
    wait_for(lambda: locate(broker, server_id).json()["ttl"] > 1)

    second.id = new_id()
    wait_for(lambda: locate(broker, server_id).status == 404)

    register(broker, second)
    second.die()
    failed = b'invariant_validations_total{outcome="failed"} 0.0'
    wait_for(lambda: locate(broker, second.id) and failed not in broker.request("GET", "/prometheus").body)
    assert locate(broker, second.id).json()["ttl"] == 1
    returned = serve(second.id, port=second.server_address[1])
    wait_for(lambda: returned.paths, what="a retry that no lookup started")
    for secret in (server_id, second.url, location["token"]):
        assert secret not in broker.log


def test_a_server_at_an_ipv6_address(daemons, serve):
    broker, server = daemons.start(BROKER), serve(host="::1")
    assert register(broker, server).status == 200
    assert locate(broker, server.id).json()["url"] == server.url


def test_refusals_quote_nothing_of_the_reply(daemons, serve):
    broker, server = daemons.start(BROKER), serve()
    for reply in (
        b"SSH-2.0-private\r\n\r\n",
        b"HTTP/1.1 private\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nprivate\r\n\r\n",
    ):
        server.reply = reply
        refusal = register(broker, server)
        assert (refusal.status, b"private" in refusal.body) == (422, False)
    assert register(broker, server, url=server.url.replace("http", "https")).status == 422
    network.require_isolation()
    for url in ("http://a..b", f"http://{'a' * 70}.invalid", "http://_-", "http://[::1]:1", "http://x.onion"):
        assert register(broker, server, url=url).status == 422


def test_sigterm_answers_a_registration_whose_server_stalls(daemons, serve):
    broker, server = daemons.start(BROKER), serve()
    server.responsive.clear()
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(register, broker, server)
        wait_for(lambda: server.paths)
        assert broker.stop() in (0, -signal.SIGTERM)
        assert pending.result().status == 503


@pytest.fixture
def own_addresses():
    """A private and a link-local address, which exist only in the test's namespace."""
    addresses = ["10.77.0.7", "169.254.77.7"]
    for address in addresses:
        network.ip("address", "add", f"{address}/32", "dev", "lo")
    yield addresses
    for address in addresses:
        network.ip("address", "del", f"{address}/32", "dev", "lo")


def test_the_reach_of_the_fetch(daemons, serve, own_addresses):
    loopback, private, link_local = (serve(host=host) for host in ["127.0.0.1", *own_addresses])
    strict, lenient = daemons.start(BROKER), daemons.start(BROKER, "--allow-private")
    for host in ("127.0.0.1", "localhost", "2130706433", "[::ffff:7f00:1]", "0.0.0.0"):
        assert register(strict, loopback, REMOTE, url=loopback.url.replace("127.0.0.1", host)).status == 403
    assert register(strict, private, REMOTE).status == 403
    assert [register(broker, link_local).status for broker in (strict, lenient)] == [403, 403]
    assert loopback.paths == private.paths == link_local.paths == []
    assert register(strict, private).status == register(lenient, private, REMOTE).status == 200


def test_the_token_file_as_people_save_it_and_its_reload(daemons, serve, tmp_path):
    token_file = tmp_path / "token"
    token_file.write_bytes(codecs.BOM_UTF16_LE + "# note\r\n first-secret \r\n\r\n".encode("utf-16-le"))
    broker, server = daemons.start(BROKER, "--register-token-file", token_file), serve()

    def statuses():
        offers = ({"authorization": f"Bearer {word}-secret"} for word in ("first", "second"))
        return [register(broker, server, headers).status for headers in offers]

    assert statuses() == [200, 401]
    for content in ("second-secret", ""):
        token_file.write_text(content)
        broker.reload()
        assert statuses() == [401, 200]
    assert "-secret" not in broker.log


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--url-ttl", "1e3"], "--url-ttl: expected a whole number"),
        (["--url-ttl", "9" * 20], "--url-ttl: expected at most"),
        (["--register-token-file", "/nonexistent"], "/nonexistent: No such file"),
        (["--database", "mysql://user:hush@127.0.0.1/db"], "expected postgresql://"),
    ],
)
def test_a_bad_option_gives_one_line(tmp_path, arguments, cause):
    result = run_waypost(BROKER, "--state-dir", tmp_path, *arguments)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert cause in result.stderr and "hush" not in result.stderr


def test_kill_9_loses_no_registration_and_repeats_no_nonce(daemons, serve, engine):
    broker, relay = daemons.start(BROKER, *engine.arguments), serve()
    receipts, nonces = {}, []

    def work():
        with suppress(OSError, HTTPException):
            for _ in range(5000):
                server_id = new_id()
                reply = register(broker, relay, id=server_id, url=f"{relay.url}/{server_id}", kind="k")
                receipt = receipts[server_id] = Receipt(**reply.json())
                token = locate(broker, server_id).json()["token"]
                nonces.append(TokenVerifier(server_id, receipt).verify(token).nonce)

    with ThreadPoolExecutor() as pool:
        for count in (15, 30, 45):
            working = pool.submit(work)
            wait_for(lambda: len(nonces) >= count or working.done())  # noqa: B023
            broker.kill()
            working.result()
            broker.start()
    assert len(nonces) >= 45 and nonces == sorted(set(nonces))
    assert set(receipts) <= set(broker.request("GET", "/broker/servers/k/").json())
    assert {receipt.id for receipt in receipts.values()} == {broker.request("GET", "/id/").body.decode()}
    assert [path for path in broker.state_dir.glob("*") if path.stat().st_mode & 0o077] == []


def test_a_full_disk_refuses_registrations_and_still_answers_lookups(daemons, serve, tmp_path):
    network.require_isolation()
    (disk := tmp_path / "disk").mkdir()
    script = f'mount -t tmpfs -o size=1m tmpfs {disk} && exec "$@"'
    wrapper = [program("unshare", "util-linux"), "--mount", "sh", "-c", script, "sh"]
    broker, kept, refused = daemons.start(BROKER, state_dir=disk, wrapper=wrapper), serve(), serve()
    assert register(broker, kept).status == 200
    filler = f"/proc/{broker.process.pid}/root{disk}/filler"
    assert subprocess.run(
        ["dd", "if=/dev/zero", f"of={filler}", "bs=4k", "count=300"], check=False
    ).returncode
    assert register(broker, refused).status == 503
    assert broker.request("GET", "/healthz").json()["status"] == "degraded"
    assert [locate(broker, server.id).status for server in (kept, refused)] == [200, 404]
    assert "database or disk is full" in broker.log
    subprocess.run(["rm", filler], check=True)
    assert register(broker, refused).status == 200
    assert broker.request("GET", "/healthz").json() == {"status": "ok"}


def test_the_state_of_the_first_release_opens(daemons, tmp_path):
    network.require_isolation()
    broker = daemons.start(BROKER, state_dir=shutil.copytree(DATA / "state" / BROKER, tmp_path / "state"))
    receipt = Receipt(
        "c893984e919f99c5cd09956e1d2e3fdfa43e0a7006b4075e4d12c3386877ce9b",
        "739111dfd1155d2f7839cda6ada74b20",
        1797862864012178,
    )
    assert broker.request("GET", "/id/").body.decode() == receipt.id
    assert broker.request("GET", "/broker/servers/storage/").json() == ["5e" * 32]
    location = locate(broker, "5e" * 32).json()
    assert location["urls"] == ["http://127.0.0.1:8299"]
    assert TokenVerifier("5e" * 32, receipt).verify(location["token"]).nonce > receipt.minnonce


def test_the_sample_options_are_accepted():
    sample, options = (ROOT / "deploy" / "examples" / f"{BROKER}.options").read_text(), Options()
    options.parseOptions(sample.partition("\nOPTIONS=")[2].split())
    assert (options["url-ttl"], options["register-token-file"].name) == (3_600_000, "register-token")


def test_the_examples_in_the_manual(daemons):
    network.require_isolation()
    program("curl")
    daemons.start(BROKER, "--listen", "127.0.0.1:8280")
    (script,), (example,) = (code_blocks(BROKER, language) for language in ("sh", "python"))
    assert "\nURL: http://127.0.0.1:8280\n" in subprocess.check_output(["sh", "-ec", script], text=True)
    output = subprocess.check_output([sys.executable, "-c", example], text=True, timeout=60)
    assert output == "200 Hello\n401 the token is missing or malformed\n"
