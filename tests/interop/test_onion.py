"""--onion, on the private Tor network."""

import json
import os
import signal
import socket
import stat

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.task import deferLater

from daemonkit.dialing import make_http
from daemonkit.fetch import fetch
from tests.support.daemons import wait_for
from tests.support.processes import descendants, is_running
from tests.support.sample import metric_values, start_sample
from tests.support.tor import onion_url

pytestmark = pytest.mark.xdist_group("tor")


def published(daemon):
    return metric_values(daemon.request("GET", "/prometheus").body)["waypost_onion_published"]


@pytest.mark.parametrize("http", ["lean", "stock"])
@ensureDeferred
async def test_visitors_are_remote_and_the_address_is_stable(tor_network, daemons, tmp_path, http):
    daemon = start_sample(daemons, tmp_path, "--http", http, "--onion", "--tor-control", tor_network.control)
    url = onion_url(daemon)
    assert json.loads((await tor_network.visit(f"{url}/inspect/x")).body)["local"] is False
    assert daemon.request("GET", "/inspect/x").json()["local"] is True
    assert stat.S_IMODE((daemon.state_dir / "sample.onion-key").stat().st_mode) == 0o600

    daemon.kill()
    daemon.start()
    assert onion_url(daemon, 2) == url
    assert (daemon.state_dir / "sample.onion-key").read_text().strip()[11:] not in daemon.log


@ensureDeferred
async def test_it_waits_for_a_tor_that_is_away(tor_network, daemons, tmp_path):
    daemon = start_sample(daemons, tmp_path, "--onion", "--tor-control", tor_network.control)
    url = onion_url(daemon)
    assert published(daemon) == 1
    tor_network.kill("client")
    try:
        wait_for(lambda: "cannot use tor's control port" in daemon.log)
        assert published(daemon) == 0
    finally:
        tor_network.revive("client")
    assert onion_url(daemon, 2) == url
    assert (await tor_network.visit(f"{url}/healthz")).status == 200


@ensureDeferred
async def test_its_own_tor_is_restarted_and_carries_the_last_reply(tor_network, daemons, tmp_path):
    from twisted.internet import reactor

    daemon = start_sample(daemons, tmp_path, "--onion", "--torrc", tor_network.torrc_file)
    url = onion_url(daemon)
    [tor] = [pid for pid, name in descendants(daemon.process.pid).items() if name == "tor"]
    os.kill(tor, signal.SIGKILL)
    wait_for(lambda: "tor has gone away" in daemon.log)
    assert daemon.request("GET", "/healthz").status == 200
    assert onion_url(daemon, 2) == url

    await tor_network.visit(f"{url}/healthz")
    poll = fetch(make_http(reactor, tor_socks=tor_network.socks), reactor, "GET", f"{url}/wait", timeout=60)
    while not daemon.request("GET", "/counts").json()["waiting"]:
        await deferLater(reactor, 0.1)
    family = descendants(daemon.process.pid)
    with socket.create_connection(("127.0.0.1", daemon.port)) as releaser:
        releaser.sendall(b"POST /release HTTP/1.1\r\nHost: x\r\n")
        daemon.request("GET", "/healthz")
        daemon.process.terminate()
        wait_for(lambda: "shutting down" in daemon.log)
        releaser.sendall(b"\r\n")
        assert daemon.process.wait(15) == 0
    assert (await poll).body == b"released"
    assert not any(map(is_running, family))
    assert (daemon.state_dir / "sample.tor" / "state").exists()
