"""All eight commands as onion services, reached by their treq clients and by each other."""

import pytest
from pytest_twisted import ensureDeferred

from daemonkit.dialing import make_http
from daemonkit.fetch import FetchError, fetch
from ooniprobe_ctl.client import OonidClient, OonidError
from rdsys.client import BackendClient
from rdsys.distributors.moat.client import MoatClient
from routing.invariant.client import BrokerClient as InvariantClient
from routing.ipfs.client import RoutingClient
from routing.ipfs.keys import PeerKey
from snowflake_broker.client import BrokerClient as SnowflakeClient
from tests.support.commands import RDSYS_TOKENS, required_arguments
from tests.support.daemons import wait_for
from tests.support.tor import onion_url

pytestmark = pytest.mark.xdist_group("tor")

CID = "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"


@pytest.fixture
def reactor():
    from twisted.internet import reactor

    return reactor


@pytest.fixture
def http(reactor, tor_network):
    return make_http(reactor, tor_socks=tor_network.socks)


@pytest.fixture
def publish(tor_network, daemons):
    """Gives the daemon and its onion URL, once a visitor has got through."""

    async def publish(command, *arguments):
        tor = ["--onion", "--tor-control", tor_network.control, "--tor-socks", tor_network.socks]
        daemon = daemons.start(command, *tor, *arguments)
        url = onion_url(daemon)
        await tor_network.visit(f"{url}/healthz")
        return daemon, url

    return publish


@ensureDeferred
async def test_snowflake_broker(publish, reactor, http):
    _, url = await publish("snowflake-broker", "--proxy-timeout", "0.1")
    assert (await SnowflakeClient(reactor, url, http=http).poll()).status == "no match"


@ensureDeferred
async def test_rdsys_and_distributors_that_follow_it_by_onion(publish, reactor, http, tmp_path):
    _, backend = await publish("rdsys", *required_arguments("rdsys", tmp_path))
    resources = await BackendClient(reactor, backend, RDSYS_TOKENS["https"], http=http).get(
        "https", ["obfs4"]
    )
    assert 6021 in [resource.port for resource in resources]

    urls = {}
    for command in ("rdsys-https", "rdsys-moat"):
        arguments = required_arguments(command, tmp_path, web_api={"api_address": backend})
        daemon, urls[command] = await publish(command, *arguments)
        wait_for(lambda daemon=daemon: daemon.request("GET", "/healthz").json()["bridges"], 120)
    page = await fetch(http, reactor, "GET", f"{urls['rdsys-https']}/bridges?transport=obfs4")
    assert page.status == 200 and b"cert=" in page.body
    advice = await MoatClient(reactor, urls["rdsys-moat"] + "/moat", http=http).defaults(["obfs4"])
    assert advice.settings[0].bridges.bridge_strings[0].startswith("obfs4 127.0.0.1:60")


@ensureDeferred
async def test_oonid_wants_its_token_and_uploads_to_helpers_by_onion(publish, reactor, http, tmp_path):
    helpers, collector = await publish("ooni-helpers")
    (tmp_path / "token").write_text("secret")
    options = ["--token-file", tmp_path / "token", "--bouncer", helpers.url, "--collector", collector]
    _, url = await publish("oonid", *options, "--allow-private")
    with pytest.raises(OonidError) as refusal:
        await OonidClient(reactor, url, http=http).status()
    assert refusal.value.status == 401

    client = OonidClient(reactor, url, http=http, token="secret")
    await client.start_test("http_invalid_request_line", collector=True)
    wait_for(lambda: b'service="measurement"} 1' in helpers.request("GET", "/prometheus").body, 120)


@ensureDeferred
async def test_delegated_routing_and_a_router_with_it_upstream(publish, reactor, http, daemons, tor_network):
    _, url = await publish("delegated-routing")
    key = PeerKey.generate()
    await RoutingClient(reactor, url, http=http).provide(key, [CID], ["/ip4/192.0.2.1/tcp/1"])
    front = daemons.start("delegated-routing", "--upstream", url, "--tor-socks", tor_network.socks)
    wait_for(lambda: key.peer_id.encode() in front.request("GET", f"/routing/v1/providers/{CID}").body, 120)


@ensureDeferred
async def test_invariant_broker_validates_an_onion_and_no_loopback_for_a_visitor(publish, reactor, http):
    daemon, url = await publish("invariant-broker")
    client = InvariantClient(reactor, url, http=http)
    identity = await client.id()
    with pytest.raises(FetchError) as refusal:
        await client.register(identity, daemon.url)
    assert refusal.value.status == 403
    await client.register(identity, url)
    assert (await client.locate(identity)).url == url
