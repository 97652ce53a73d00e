"""The nettests that use Tor, on the private Tor network."""
# ruff: noqa: F811

import json
import os

import pytest
from pytest_twisted import ensureDeferred

from daemonkit.addresses import split_host_port
from ooniprobe_ctl.nettests import TorSettings, Trust
from tests.interop.test_snowflake import STUN, lan, running  # noqa: F401
from tests.ooniprobe_ctl.simulation.fixtures import authority, serve  # noqa: F401
from tests.ooniprobe_ctl.simulation.probe import run
from tests.ooniprobe_ctl.simulation.servers import NEWS, block_page, news, redirect, reset, secured
from tests.ooniprobe_ctl.simulation.snowflake_bridge import snowflake_bridge
from tests.snowflake_broker.running import available
from tests.support.daemons import wait_for
from tests.support.needs import program
from tests.support.network import free_port
from tests.support.processes import descendants

pytestmark = pytest.mark.xdist_group("tor")


@pytest.fixture
def tor(tor_network, tmp_path):
    before = descendants(os.getpid()).keys()
    yield TorSettings(tor_network.socks, tor_network.torrc, tmp_path)
    wait_for(lambda: descendants(os.getpid()).keys() <= before, what="the nettest's programs to end")


def check_success(measured, transport):
    keys = measured.keys
    assert (keys["success"], keys["error"], measured.verdict.status) == (True, None, "ok"), keys
    assert (keys["transport_name"], keys["tor_progress"], keys["tor_progress_tag"]) == (
        transport,
        100,
        "done",
    )
    assert keys["tor_version"].startswith("0.")
    assert "waypost-tor-" not in json.dumps(keys)


@ensureDeferred
async def test_vanilla_tor(tor):
    measured = await run("vanilla_tor", tor=tor)
    check_success(measured, "vanilla")
    assert measured.keys["bootstrap_time"] > 0 and measured.keys["failure"] is None
    assert any("Bootstrapped 5%" in line for line in measured.keys["tor_logs"])


@ensureDeferred
async def test_vanilla_tor_when_the_authority_is_blocked(serve):
    port = serve(reset).port
    torrc = [
        "TestingTorNetwork 1",
        f"DirAuthority a orport={port} v3ident={'A' * 40} 127.0.0.1:{port} {'A' * 40}",
    ]
    measured = await run("vanilla_tor", arguments={"timeout": 3}, tor=TorSettings(torrc=torrc))
    keys = measured.keys
    assert (keys["success"], keys["error"], keys["failure"]) == (
        False,
        "timeout-reached",
        "generic_timeout_error",
    )
    assert (keys["bootstrap_time"], keys["timeout"], measured.verdict.status) == (0, 3, "anomaly")


@ensureDeferred
async def test_a_tor_that_does_not_start_is_not_taken_for_blocking():
    measured = await run("vanilla_tor", tor=TorSettings(torrc=["NoSuchOption 1"]))
    assert (measured.keys["error"], measured.verdict.status) == ("unknown-error", "unknown")
    assert "NoSuchOption" in measured.verdict.evidence[0]


@pytest.mark.parametrize(("bridge", "transport"), [("b1", "obfs4"), ("b5", "obfs4"), ("b4", "vanilla")])
@ensureDeferred
async def test_bridge_reachability(tor_network, tor, bridge, transport):
    line = tor_network.bridge_line(bridge)
    measured = await run("bridge_reachability", line, tor=tor)
    check_success(measured, transport)
    assert measured.keys["bridge_address"] in line.split() and "Bootstrapped" in measured.keys["tor_log"]
    assert ("obfs4" in measured.keys["obfsproxy_log"]) == (transport == "obfs4")


@ensureDeferred
async def test_a_blocked_bridge_fails_though_the_network_is_open(tor_network, tor):
    line = tor_network.bridge_line("b1").replace(":6021", f":{free_port()}")
    measured = await run("bridge_reachability", line, arguments={"timeout": 5}, tor=tor)
    assert (measured.keys["success"], measured.keys["error"]) == (False, "timeout-reached")
    assert measured.keys["tor_progress"] < 15 and measured.verdict.status == "anomaly"


def censored_unless_by_tor(censor):
    """The probe dials at once, and so ahead of any exit."""
    turns = iter([censor])
    return lambda visit: next(turns, news)(visit)


@pytest.mark.parametrize("secure", [False, True])
@ensureDeferred
async def test_http_requests_fetches_the_same_page_both_ways(tor, serve, authority, secure):
    def behaviour(visit):
        (redirect("/news") if visit.read_request() == "/" else news)(visit)

    server = serve(secured(authority.issue("127.0.0.1"), behaviour) if secure else behaviour)
    url = f"http{'s' * secure}://{server.address}/"
    measured = await run("http_requests", url, tor=tor, trust=Trust(authority.file))
    keys = measured.keys
    assert (keys["body_proportion"], keys["body_length_match"], keys["headers_match"]) == (1, True, True)
    fetched = [(each["request"]["tor"]["is_tor"], each["response"]["body"]) for each in keys["requests"]]
    assert fetched == [(False, NEWS.decode()), (False, ""), (True, NEWS.decode()), (True, "")]
    assert len({visit.head for visit in server.visits}) == 2 and measured.verdict.status == "ok"


@ensureDeferred
async def test_http_requests_shows_what_only_tor_gets_past(tor, serve):
    measured = await run("http_requests", serve(censored_unless_by_tor(block_page)).url, tor=tor)
    assert (measured.keys["body_length_match"], measured.keys["headers_diff"]) == (False, ["X-Edition"])
    assert measured.verdict.status == "anomaly"
    keys = (await run("http_requests", serve(censored_unless_by_tor(reset)).url, tor=tor)).keys
    assert (keys["experiment_failure"], keys["control_failure"], keys["headers_match"]) == (
        "connection_reset",
        None,
        None,
    )


@ensureDeferred
async def test_http_requests_calls_a_closed_port_down(tor):
    measured = await run("http_requests", f"127.0.0.1:{free_port()}", tor=tor)
    assert measured.keys["experiment_failure"] == "connection_refused" and measured.keys["control_failure"]
    assert measured.verdict.status == "down"


@ensureDeferred
async def test_torsf_through_our_broker_and_debians_client_and_proxy(
    tor_network, tor, lan, serve, daemons, tmp_path
):
    program("snowflake-client")
    or_port, fingerprint = tor_network.bridge_line("b4").split()
    bridge = serve(snowflake_bridge(split_host_port(or_port)))
    entry = {"displayName": "b4", "webSocketAddress": f"ws://{bridge.address}/", "fingerprint": fingerprint}
    (tmp_path / "bridges").write_text(json.dumps(entry))
    broker = daemons.start("snowflake-broker", "--bridge-list-path", tmp_path / "bridges", "--disable-geoip")
    proxy = [
        program("snowflake-proxy"),
        "-broker",
        broker.url,
        "-stun",
        STUN,
        "-keep-local-addresses",
        "-verbose",
    ]
    proxy += [
        "-relay",
        entry["webSocketAddress"],
        "-allow-non-tls-relay",
        "-allowed-relay-hostname-pattern",
        "$",
    ]
    # No flag moves the proxy's NAT test off Tor's own server, so that is sent to one of ours.
    with running(proxy, tmp_path / "proxy.log", HTTPS_PROXY=serve(reset).url, NO_PROXY="", no_proxy=""):
        wait_for(lambda: available(broker), 60)
        line = f"snowflake 127.0.0.1:1 {fingerprint} fingerprint={fingerprint} url={broker.url}/ ice={STUN}"
        measured = await run("torsf", arguments={"bridge": line, "timeout": 150}, tor=tor)
    broker.stop()
    check_success(measured, "snowflake")
    assert bridge.visits and measured.keys["persistent_datadir"]
    assert (tmp_path / "torsf" / "cached-microdesc-consensus").exists()
