"""web_connectivity on the simulated network: oonid as the probe, and ooni-helpers as the control."""

import copy
import json
import re
from dataclasses import dataclass

import pytest

from ooniprobe_ctl.nettests import discover, explain
from ooniprobe_ctl.nettests.web_connectivity import judge
from tests.ooniprobe_ctl.simulation.internet import CONTROL, Internet
from tests.ooniprobe_ctl.simulation.scenarios import HIDDEN_FROM_CONTROL, HOME_ROUTER, SCENARIOS
from tests.ooniprobe_ctl.simulation.servers import relay, reset
from tests.support.daemons import Daemons, run_waypost, wait_for

pytestmark = pytest.mark.xdist_group("scenarios")
each_scenario = pytest.mark.parametrize("name", SCENARIOS)

VERDICT = ("blocking", "accessible", "dns_consistency")


@dataclass
class Played:
    internet: Internet
    # By the engine of the probe's lookups, and then by scenario.
    measurements: dict


def _censor_of_the_control(port):
    # One request on each connection, so that it sees them all.
    onward = relay((CONTROL, port), lambda data: data.replace(b"\r\n", b"\r\nConnection: close\r\n", 1))

    def serve(visit):
        wait_for(lambda: not visit.peek() or visit.peek().endswith(b"}"))
        (reset if HIDDEN_FROM_CONTROL.encode() in visit.peek() else onward)(visit)

    return serve


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    """Two probes play all the scenarios at once, with the timeouts that users have."""
    directory = tmp_path_factory.mktemp("scenarios")
    with Internet(directory) as internet, Daemons(directory) as daemons:
        urls = {name: scenario.play(internet, name) for name, scenario in SCENARIOS.items()}
        helpers = internet.start_helpers(daemons)
        control = internet.serve(_censor_of_the_control(helpers.port), "127.0.0.1", 0)
        common = ["--bouncer", control.url, "--ca-file", internet.authority.file]
        probes = {
            "getaddrinfo": daemons.start("oonid", *common, wrapper=internet.resolving_by(internet.probe_dns)),
            "udp": daemons.start("oonid", *common, "--resolver", internet.probe_dns.address),
        }
        run = {"urllist": list(urls.values()), "backend": control.url, "collector": False}
        started = {
            engine: probe.request("POST", "/tests/web_connectivity/start", run).json()["result_id"]
            for engine, probe in probes.items()
        }
        measurements = {}
        for engine, probe in probes.items():
            wait_for(lambda: probe.request("GET", "/results").json(), 200, "the run to end")  # noqa: B023
            stored = probe.request("GET", f"/results/{started[engine]}/nettest/web_connectivity").json()
            by_input = {each["input"]: each for each in stored}
            measurements[engine] = {name: by_input[url] for name, url in urls.items()}
        yield Played(internet, measurements)


def verdict_of(keys):
    return tuple(keys[key] for key in VERDICT)


def test_there_are_fifty():
    assert len(SCENARIOS) == 50


@each_scenario
@pytest.mark.parametrize("engine", ["getaddrinfo", "udp"])
def test_the_verdict(played, engine, name):
    keys, scenario = played.measurements[engine][name]["test_keys"], SCENARIOS[name]
    assert {query["engine"] for query in keys["queries"]} == {engine}
    assert re.fullmatch(
        scenario.failure or "", keys["dns_experiment_failure"] or keys["http_experiment_failure"] or ""
    )
    assert keys["control_failure"] == ("connection_reset" if HIDDEN_FROM_CONTROL in name.lower() else None)
    assert verdict_of(keys) == scenario.expected


def _as_from_version_4(keys):
    """Only the first hop's steps, nothing of ours, and a control that tells nothing of TLS."""
    host = keys["queries"][0]["hostname"]
    keys["queries"] = [each for each in keys["queries"] if each["hostname"] == host]
    addresses = [answer.get("ipv4") for each in keys["queries"] for answer in each["answers"]]
    keys["tcp_connect"] = [each for each in keys["tcp_connect"] if each["ip"] in addresses]
    keys["tls_handshakes"] = None
    for request in keys["requests"]:
        request.pop("address", None)
        del request["response"]["x_body_length"]
        if request["response"]["code"]:
            request["failure"] = None
    if keys["control"]:
        del keys["control"]["tls_handshake"], keys["control"]["ip_info"]


def _as_from_version_5(keys):
    """No request for a hop that failed early, depths in tags, and no summary of the failures."""
    keys["requests"] = [each for each in keys["requests"][::-1] if "address" in each]
    for depth, request in enumerate(keys["requests"]):
        request["tags"] = [f"depth={depth}", "fetch_body=true"]
        del request["response"]["x_body_length"]
    del keys["dns_experiment_failure"], keys["http_experiment_failure"]


def _with_a_wrong_verdict(keys):
    keys.update(dict.fromkeys([*VERDICT, "body_length_match", "headers_match", "status_code_match"], "wrong"))


@each_scenario
def test_judging_again_in_the_forms_of_other_probes(played, name):
    for rewrite in (_with_a_wrong_verdict, _as_from_version_4, _as_from_version_5):
        measurement = copy.deepcopy(played.measurements["getaddrinfo"][name])
        rewrite(measurement["test_keys"])
        before = copy.deepcopy(measurement)
        assert verdict_of(judge(measurement)) == SCENARIOS[name].expected, rewrite.__name__
        assert verdict_of(judge(measurement["test_keys"])) == SCENARIOS[name].expected, rewrite.__name__
        assert measurement == before


def test_scrubbing_changes_no_conclusion_and_the_words_agree(played):
    nettest = discover()["web_connectivity"]
    statuses = {(False, True): "ok", (False, False): "down", (None, None): "unknown"}
    for name, measurement in played.measurements["udp"].items():
        assert judge(measurement).items() <= measurement["test_keys"].items()
        verdict = explain(nettest, measurement)
        assert verdict.status == statuses.get(SCENARIOS[name].expected[:2], "blocked")
        assert len(verdict.evidence) >= 3


def test_the_command_judges_a_stored_result(played, tmp_path):
    stored = played.measurements["udp"].values()
    (tmp_path / "result.json").write_text(json.dumps(list(stored)))
    printed = run_waypost("judge", "--json", tmp_path / "result.json").stdout.splitlines()
    assert [verdict_of(json.loads(line)) for line in printed] == [
        each.expected for each in SCENARIOS.values()
    ]


def test_a_private_address_is_recorded_but_never_dialled(played):
    keys = played.measurements["udp"]["dnsBlockingBOGON"]["test_keys"]
    assert HOME_ROUTER in json.dumps(keys["queries"])
    assert played.internet.servers[HOME_ROUTER, 443].visits == []


def test_only_the_probes_failed_connect_is_marked_blocked(played):
    def marks(name):
        return [
            each["status"]["blocked"] for each in played.measurements["udp"][name]["test_keys"]["tcp_connect"]
        ]

    assert marks("tcpBlockingConnectTimeout") == [True]
    assert marks("websiteDownTCPConnect") == marks("successWithHTTP") == [False]
