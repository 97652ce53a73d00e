"""``/targets``: lending bridges to probes, and believing them."""

from dataclasses import replace

import pytest

from rdsys.targets import REFILL_SECONDS
from tests.rdsys.rig import bearer
from tests.rdsys.samples import Sample, fingerprint, samples

DAY = 86400
BRIDGES = samples(30) + [Sample(number, "moat") for number in range(30, 40)]
PROBES = {name: f"{name}-secret" for name in "abcd"}


@pytest.fixture
def tester(rig):
    tester = rig.start(BRIDGES, probe_tokens=PROBES, probe_pools=["https"], probe_share=3).tester()
    rig.wait(1)
    return tester


def share(rig, probe, country="ru"):
    return rig.request("GET", f"/targets?country={country}", None, bearer(probe)).json()["bridge_lines"]


def finding(line, country="ru", reachable=False, control_reachable=True):
    return {
        "bridge_line": line,
        "country": country,
        "reachable": reachable,
        "control_reachable": control_reachable,
    }


def report(rig, probe, *arguments, **named):
    share(rig, probe)
    assert rig.request("POST", "/targets", [finding(*arguments, **named)], bearer(probe)).json() == {}


def blocks(rig):
    return {each["fingerprint"]: list(each["blocked_in"]) for each in rig.get() if each["blocked_in"]}


def test_no_pool_is_lent_by_default(rig):
    assert share(rig.start(BRIDGES, probe_tokens=list(PROBES.values())), "a") == []


def test_a_share_is_capped_and_sticky_whatever_the_probe_claims(rig, tester):
    lines = share(rig, "a")
    assert len(set(lines)) == 3 and set(lines) < {each.line for each in BRIDGES[:30]}
    assert share(rig, "a", "IR") == lines
    assert share(rig.start([*BRIDGES, *samples(200)[40:]]), "a") == lines
    rig.wait(10 * REFILL_SECONDS)
    assert share(rig, "a", "cn") == lines
    rig.reload(probe_pools=[])
    assert share(rig, "a") == []


def test_three_probes_in_a_country_watch_the_same_lines(rig, tester):
    first, second, third, fourth = (set(share(rig, probe)) for probe in "abcd")
    assert first == second == third and not first & fourth


def test_knocking_a_bridge_out_earns_no_other_for_a_month(rig, tester):
    lost, *kept = share(rig, "a")
    rig.reload([replace(each, request="none") if each.line == lost else each for each in BRIDGES])
    rig.wait(REFILL_SECONDS - 1)
    assert share(rig, "a") == kept
    rig.wait(1)
    *still, added = share(rig, "a")
    assert still == kept and added not in (lost, *kept)


def test_two_probes_in_one_country_block_a_bridge_until_a_success(rig, tester):
    line, stream = share(rig, "a")[0], rig.stream()
    report(rig, "a", line)
    report(rig, "a", line)
    report(rig, "b", line, "ir")
    report(rig, "b", line, control_reachable=False)
    assert stream.news() == []
    report(rig, "b", line, "RU")
    assert [list(diff) for diff in stream.news()] == [["changed"]]
    assert blocks(rig) == blocks(rig.start()) == {line.split()[2]: ["ru"]}
    report(rig, "c", line, "ir", reachable=True)
    assert blocks(rig) != {}
    report(rig, "c", line, reachable=True)
    report(rig, "a", line)
    assert blocks(rig) == {}


@pytest.mark.parametrize("way", ["a quiet week", "the allowlist", "a probe is removed"])
def test_what_else_clears_a_block(rig, tester, way):
    line = share(rig, "a")[0]
    report(rig, "a", line)
    report(rig, "b", line)
    rig.wait(7 * DAY - 20)
    assert blocks(rig) != {}
    if way == "a quiet week":
        rig.wait(20)
    elif way == "the allowlist":
        (rig.folder / "allow").write_text(f"fingerprint {line.split()[2]} country-code ru\n")
        rig.reload(allowlist_file=str(rig.folder / "allow"))
    else:
        rig.reload(probe_tokens={"a": PROBES["a"]})
    assert blocks(rig) == {}


def test_a_bridge_that_was_down_for_everyone_is_not_blocked(rig, tester):
    line = share(rig, "a")[0]
    share(rig, "b")
    tester.verdicts[line] = {"functional": False}
    rig.wait(3600)
    report(rig, "a", line)
    report(rig, "b", line)
    tester.verdicts.clear()
    rig.wait(3600)
    assert (len(rig.pool()), blocks(rig)) == (30, {})


def test_without_a_tester_no_bridge_is_blocked(rig):
    (line,) = share(rig.start([Sample(0)], probe_tokens=PROBES, probe_pools=["https"]), "a")
    report(rig, "a", line)
    report(rig, "b", line)
    assert blocks(rig) == {}
    rig.tester()
    rig.wait(1)
    assert blocks(rig) == {fingerprint(0): ["ru"]}


@pytest.mark.parametrize(
    ("bad", "status"),
    [({"bridge_line": BRIDGES[35].line}, 403), ({"country": "rus"}, 400), ({"reachable": "no"}, 400)],
)
def test_one_bad_report_refuses_them_all(rig, tester, bad, status):
    line = share(rig, "a")[0]
    report(rig, "b", line)
    reply = rig.request("POST", "/targets", [finding(line), finding(line) | bad], bearer("a"))
    assert (reply.status, blocks(rig), b"198.18" in reply.body) == (status, {}, False)


def test_only_a_probes_token_and_a_country_get_a_share(rig, tester):
    for method in ("GET", "POST"):
        for headers in ({}, bearer("https")):
            assert rig.request(method, "/targets?country=ru", [], headers).status == 401
    for query in ("", "?country=", "?country=russia"):
        assert rig.request("GET", f"/targets{query}", None, bearer("a")).status == 400


def test_no_line_is_lent_that_cannot_be_recorded_and_none_is_stored(rig, tester):
    lines = share(rig, "a")
    report(rig, "a", lines[0])
    assert "c2VjcmV0" not in "".join(rig.database.connection.iterdump())
    rig.database.available = False
    assert share(rig, "a") == lines
    assert rig.request("GET", "/targets?country=ru", None, bearer("b")).status == 503
