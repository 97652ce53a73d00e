"""One real broker in a process of its own."""

import json
import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import pytest

from tests.snowflake_broker.running import (
    BROKER,
    PATIENT,
    answer,
    available,
    begin_offer,
    begin_poll,
    health,
    metrics,
    rendezvous,
)
from tests.snowflake_broker.support import NO_MATCH, NO_PROXIES, SUCCESS, TIMED_OUT, poll_body
from tests.support import network
from tests.support.certificates import write_certificate
from tests.support.daemons import Response, wait_for
from tests.support.docs import code_blocks
from tests.support.geoip import write_mmdb, write_tor_geoip
from tests.support.needs import ROOT, program, system_file


def saved_counts(broker):
    with closing(sqlite3.connect(broker.state_dir / "snowflake-broker.sqlite")) as database:
        return str(database.execute("SELECT record FROM tallies WHERE name = 'counts'").fetchall())


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_a_proxy_that_closes_its_socket_leaves_its_pool(daemons, http):
    broker = daemons.start(BROKER, *PATIENT, "--http", http)
    with closing(HTTPConnection("127.0.0.1", broker.port)) as proxy:
        proxy.request("POST", "/proxy", poll_body("sid"))
        wait_for(lambda: available(broker))
    wait_for(lambda: not available(broker))
    assert begin_offer(broker).result() == NO_PROXIES


def test_metrics_survive_kill_9_and_nothing_about_anyone_is_kept(daemons):
    system_file("/usr/share/tor/geoip", "tor-geoipdb")
    broker = daemons.start(BROKER, *PATIENT[1:], "--trusted-hops", "1", "--unsafe-logging")
    # In a header only: MIT's network, for Tor's own file to know.
    addresses = ["18.9.22.69", "2001:db8::5eed"]
    for address in addresses:
        broker.request("POST", "/client", b'{"sdp": "secret', {"X-Forwarded-For": address})
        rendezvous(broker, broker, broker, "secret", address=address)
    wait_for(lambda: '"client-snowflake-match-count":2' in saved_counts(broker))
    broker.kill()
    files = list(broker.state_dir.iterdir())
    kept = b"".join(path.read_bytes() for path in [*files, broker.log_file])
    packed = socket.inet_aton(addresses[0])
    assert [secret for secret in [b"secret", packed, *map(str.encode, addresses)] if secret in kept] == []
    assert [path for path in files if path.stat().st_mode & 0o077] == []

    broker.start()
    rendezvous(broker, broker, broker, "again", address=addresses[0])
    counts = metrics(broker)
    assert (counts["snowflake-ips"], counts["client-http-ips"]) == ("??=1,US=1", "??=8,US=8")


def test_a_command_line_for_the_go_broker(daemons, tmp_path):
    port, log = network.free_port(), tmp_path / "metrics.log"
    broker = daemons.start(
        BROKER,
        *("-addr", f"127.0.0.1:{port}", "-disable-tls", f"-metrics-log={log}", "--metrics-interval", "1"),
        *("-geoipdb", write_tor_geoip(tmp_path / "geoip", {"127.0.0.0/8": "IT"})),
        *("-geoip6db", write_tor_geoip(tmp_path / "geoip6", {"2001:db8::/32": "IR"})),
        *("-bridge-list-path", ROOT / "deploy/examples/snowflake-bridges.jsonl"),
        *("-allowed-relay-pattern", "snowflake.torproject.net$"),
    )
    broker.url = f"http://127.0.0.1:{port}"
    refused = begin_poll(broker, "sid", AcceptedRelayPattern="^snowflake.torproject.net$")
    assert refused.result() == {"Status": "incorrect relay pattern"}
    assert begin_offer(broker, address="2001:db8::1").result() == NO_PROXIES
    wait_for(lambda: "client-http-ips IT=8\n" in log.read_text())
    assert broker.log.count("set --trusted-hops") == 1


def test_sighup_reloads_every_file_and_a_damaged_one_changes_nothing(daemons, tmp_path):
    bridges, intervals, geoip = (tmp_path / name for name in ("bridges", "intervals", "geoip"))

    def write(host, interval, country):
        bridges.write_text(json.dumps({"webSocketAddress": f"wss://{host}/", "fingerprint": "AB" * 20}))
        intervals.write_text(json.dumps({"open_poll_interval": interval}))
        write_mmdb(geoip, {"127.0.0.0/8": {"country": {"iso_code": country}}})

    write("old.example", 1, "IT")
    files = ("--bridge-list-path", bridges, "--poll-interval-filepath", intervals, "--geoipdb", geoip)
    broker = daemons.start(BROKER, *PATIENT[1:], *files)
    poll = begin_poll(broker, "sid", AcceptedRelayPattern="example$")
    write("new.example", 2, "DE")
    broker.reload()
    for path in (bridges, intervals, geoip):
        os.truncate(path, 20)
    broker.reload()
    assert broker.log.count("Not reloaded") == 3

    client = begin_offer(broker, fingerprint="AB" * 20)
    assert (poll.result()["RelayURL"], poll.result()["NextPoll"]) == ("wss://new.example/", 2)
    assert answer(broker, "sid") == SUCCESS and "answer" in client.result()
    assert metrics(broker)["client-http-ips"] == "DE=8"


class Secure:
    """A broker as seen by peers who trust only one certificate."""

    def __init__(self, broker, trust):
        self._port, self._trust = broker.port, trust

    def request(self, method, path, body=None, headers=None):
        with closing(HTTPSConnection("127.0.0.1", self._port, context=self._trust, timeout=30)) as connection:
            connection.request(method, path, body)
            reply = connection.getresponse()
            return Response(reply.status, reply.headers, reply.read())


def test_a_new_certificate_drops_no_poll(daemons, tmp_path):
    cert, key, trust = write_certificate(tmp_path)
    broker = daemons.start(BROKER, *PATIENT, "--cert", cert, "--key", key)
    poll = begin_poll(Secure(broker, trust), "sid")
    renewed = Secure(broker, write_certificate(tmp_path)[2])
    broker.reload()
    client = begin_offer(renewed)
    assert poll.result()["Status"] == "client match"
    assert answer(renewed, "sid") == SUCCESS and "answer" in client.result()


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_sigterm_answers_everyone_who_waits_and_saves_the_counts(daemons, http):
    broker = daemons.start(BROKER, *PATIENT, "--http", http, "--client-timeout", "2")
    polls = [begin_poll(broker, f"idle {number}", NAT="strict") for number in range(3)]
    matched, client = begin_poll(broker, "silent"), begin_offer(broker)
    assert matched.result()["Status"] == "client match"
    assert broker.stop() in (0, -signal.SIGTERM)
    assert [each.result() for each in [*polls, client]] == [NO_MATCH] * 3 + [TIMED_OUT]
    assert '"snowflake-idle-count":3' in saved_counts(broker)
    assert '"client-snowflake-timeout-count":1' in saved_counts(broker)


def test_a_full_disk_stops_no_rendezvous_and_loses_no_count(daemons, tmp_path):
    network.require_isolation()
    (disk := tmp_path / "disk").mkdir()
    script = f'mount -t tmpfs -o size=1m tmpfs {disk} && exec "$@"'
    wrapper = [program("unshare", "util-linux"), "--mount", "sh", "-c", script, "sh"]
    broker = daemons.start(BROKER, *PATIENT, state_dir=disk, wrapper=wrapper)
    mounted = Path(f"/proc/{broker.process.pid}/root{disk}")
    with pytest.raises(OSError, match="No space"):
        (mounted / "filler").write_bytes(bytes(2**20))
    rendezvous(broker, broker, broker, "sid")
    wait_for(lambda: health(broker)["status"] == "degraded")
    assert "full" in health(broker)["metrics"]
    rendezvous(broker, broker, broker, "sid")
    (mounted / "filler").unlink()
    wait_for(lambda: health(broker)["status"] == "ok")
    broker.state_dir = shutil.copytree(mounted, tmp_path / "copy")
    assert '"client-snowflake-match-count":2' in saved_counts(broker)


def test_the_examples_in_the_manual(daemons):
    network.require_isolation()
    program("curl")
    daemons.start(BROKER, *PATIENT, "--listen", "127.0.0.1:8080")
    (script,), (example,) = (code_blocks(BROKER, language) for language in ("sh", "python"))
    assert "v=0 an answer" in subprocess.check_output(["sh", "-ec", script], text=True, timeout=60)
    output = subprocess.check_output([sys.executable, "-c", example], text=True, timeout=60)
    assert output == "The proxy got: v=0 an offer\nThe client got: v=0 an answer\n"
