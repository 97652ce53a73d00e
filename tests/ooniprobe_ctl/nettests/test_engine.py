"""What all nettests share: the interface, inputs, arguments, and what is said when a part is missing."""

import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from zope.interface.verify import verifyObject

from ooniprobe_ctl.nettests import (
    Context,
    INettest,
    Nettest,
    TorSettings,
    Url,
    check_arguments,
    discover,
    engine,
    explain,
    find,
    measure,
)
from tests.ooniprobe_ctl.simulation.probe import run
from tests.ooniprobe_ctl.simulation.servers import news
from tests.support.needs import program
from tests.support.network import free_port

VERSIONS = {
    "web_connectivity": "0.4.3",
    "dns_consistency": "0.7.0",
    "http_requests": "0.3.0",
    "http_invalid_request_line": "0.2.1",
    "http_header_field_manipulation": "0.2.1",
    "tcp_connect": "0.2.0",
    "sni_blocking": "0.3.0",
    "vanilla_tor": "0.3.0",
    "bridge_reachability": "0.1.2",
    "torsf": "0.5.1",
}
BRIDGE = f"obfs4 127.0.0.1:9 {'A' * 40} cert=secret iat-mode=0"


@pytest.fixture(scope="module")
def nettests():
    return discover()


def test_the_ten_provide_the_interface(nettests):
    assert {name: each.version for name, each in nettests.items() if verifyObject(INettest, each)} == VERSIONS
    assert find(nettests, "HTTP-Headers") is nettests["http_header_field_manipulation"]
    assert {explain(each, {"test_keys": {}}).status for each in nettests.values()} == {"unknown"}


def test_a_plugin_may_import_the_package_without_installing_a_reactor():
    check = "import sys, ooniprobe_ctl.nettests; sys.exit('twisted.internet.reactor' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize(
    ("nettest", "line", "expected"),
    [
        ("web_connectivity", "news.example", "http://news.example/"),
        ("web_connectivity", "news.example:8080/a?b", "http://news.example:8080/a?b"),
        ("web_connectivity", "HTTPS://Пример.example/путь", "HTTPS://Пример.example/путь"),
        ("web_connectivity", "2001:db8::1", "http://[2001:db8::1]/"),
        ("dns_consistency", "https://Пример.example:8443/a", "xn--e1afmkfd.example"),
        ("sni_blocking", "Straße.example", "xn--strae-oqa.example"),
        ("tcp_connect", "https://news.example/a b", "news.example:443"),
        ("tcp_connect", "Bridge obfs4 [2001:db8::1]:9 AA cert=b", "[2001:db8::1]:9"),
        ("bridge_reachability", f"bridge  {BRIDGE.replace('obfs4', 'OBFS4')} ", BRIDGE),
        ("bridge_reachability", "https://192.0.2.1/", "192.0.2.1:443"),
    ],
)
def test_inputs(nettests, nettest, line, expected):
    assert nettests[nettest].parse_input(line) == expected


@pytest.mark.parametrize(
    ("nettest", "line", "cause"),
    [
        ("web_connectivity", "ftp://news.example/", "http://"),
        ("web_connectivity", "mailto:secret@news.example", "http://"),
        ("web_connectivity", "http://me:secret@news.example/", "password"),
        ("web_connectivity", "http://secret.onion/", "Tor"),
        ("web_connectivity", "http://news.example:99999/", "port"),
        ("web_connectivity", "http://news.example/\r\nsecret: 1", "control character"),
        ("web_connectivity", "http://127.1/", "valid name"),
        ("web_connectivity", "two words", "valid name"),
        ("web_connectivity", "a.example/" + "a" * 9000, "8,192"),
        ("dns_consistency", "192.0.2.1", "no name"),
        ("sni_blocking", "https://[::1]/", "IP address"),
        ("bridge_reachability", "obfs4 news.example:443 secret", "IP:PORT"),
        ("bridge_reachability", f"{BRIDGE}\nLog debug", "one line"),
    ],
)
def test_a_bad_input_gives_its_cause_and_is_not_quoted(nettests, nettest, line, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        nettests[nettest].parse_input(line)
    assert "secret" not in str(refusal.value)


_WORDS = st.sampled_from(
    ["http://", "//", "[", "]", "::1", ":", "80", "a.example", "я", "%", "@", " ", "/", "obfs4", "#"]
)
_LINES = st.lists(_WORDS | st.text(st.characters(), max_size=3), max_size=7).map("".join)


@given(_LINES)
def test_any_line_is_refused_or_gives_a_stable_input(nettests, line):
    for nettest in nettests.values():
        try:
            target = nettest.parse_input(line)
        except ValueError:
            continue
        assert nettest.parse_input(target) == target


@given(_LINES)
def test_any_location_is_refused_or_is_safe_in_a_request(location):
    try:
        url = Url.parse("http://a.example/b/c").follow(location)
    except ValueError:
        return
    assert str(url).isascii() and str(url).isprintable() and " " not in str(url)
    assert Url.parse(str(url)) == url


@given(
    _LINES
    | st.integers()
    | st.floats()
    | st.booleans()
    | st.lists(_LINES | st.none(), max_size=2)
    | st.just({})
)
def test_any_argument_is_taken_or_refused_by_name(nettests, value):
    for nettest in nettests.values():
        for name in [*nettest.arguments, "unheard_of"]:
            try:
                assert name in check_arguments(nettest, {name: value})
            except ValueError as error:
                assert name in str(error)


@pytest.mark.parametrize(
    ("nettest", "line", "helper"),
    [
        ("dns_consistency", "news.example", "dns"),
        ("http_invalid_request_line", None, "tcp-echo"),
        ("http_header_field_manipulation", None, "http-return-json-headers"),
    ],
)
@ensureDeferred
async def test_a_missing_helper_is_said_in_the_result(nettest, line, helper):
    measured = await run(nettest, line)
    assert (measured.keys["failure"], measured.verdict.status) == (f"missing-{helper}", "skipped")
    assert helper in measured.verdict.summary


@ensureDeferred
async def test_pages_are_still_fetched_with_no_control_and_no_running_tor(serve):
    url = serve(news).url
    measured = await run("web_connectivity", url)
    assert measured.keys["control_failure"] == "missing-web-connectivity"
    assert measured.verdict.status == "unknown" and "No bouncer named" in measured.verdict.evidence[-1]
    measured = await run("http_requests", url, tor=TorSettings(f"127.0.0.1:{free_port()}"))
    assert (measured.keys["failure"], measured.verdict.status) == ("missing-tor", "skipped")
    assert measured.keys["requests"][0]["response"]["code"] == 200


@pytest.mark.parametrize(
    ("nettest", "line", "missing"),
    [
        ("vanilla_tor", None, "tor"),
        ("bridge_reachability", BRIDGE, "tor"),
        ("bridge_reachability", BRIDGE, "obfs4proxy"),
        ("bridge_reachability", "unheard_of 127.0.0.1:9", "transport"),
        ("torsf", None, "snowflake-client"),
    ],
)
@ensureDeferred
async def test_a_missing_program_is_said_in_the_result(monkeypatch, tmp_path, nettest, line, missing):
    if missing != "tor":
        os.symlink(program("tor"), tmp_path / "tor")
    monkeypatch.setenv("PATH", str(tmp_path))
    measured = await run(nettest, line)
    assert (measured.keys["error"], measured.keys["success"]) == (f"missing-{missing}", None)
    assert measured.verdict.status == "skipped" and missing in measured.verdict.summary


def plugin(**attributes):
    return type(
        "Plugin", (Nettest,), {"id": "extra", "name": "Extra", "description": "More.", **attributes}
    )()


@pytest.mark.parametrize(
    "faulty",
    [
        Nettest(),
        plugin(id="torsf"),
        plugin(id="Bad-Id"),
        plugin(aliases=["http_headers"]),
        plugin(version="1 0"),
        plugin(type="odd"),
        plugin(id=5),
        plugin(aliases=None),
    ],
)
def test_a_faulty_plugin_is_left_out(monkeypatch, faulty):
    good = plugin(id="good")
    monkeypatch.setattr(engine, "getPlugins", lambda interface: [faulty, good])
    found = discover()
    assert set(found) == {*VERSIONS, "good"} and faulty not in found.values()


def test_a_nettest_that_crashes_or_hangs_costs_only_its_own_result():
    async def crash(*arguments):
        raise KeyError("secret")

    async def hang(*arguments):
        await Deferred()

    clock, results = Clock(), []
    for behaviour in (crash, hang):
        measure(plugin(measure=behaviour), Context(clock)).addCallback(results.append)
    clock.advance(engine.MAX_SECONDS)
    assert [keys["failure"] for keys in results] == ["unknown_failure: KeyError", "generic_timeout_error"]
    assert {explain(plugin(), {"test_keys": keys}).status for keys in results} == {"unknown"}
