"""When bridges are tested, and what the results do to the pools."""

from dataclasses import replace

import pytest

from rdsys.scheduling import RESULT_SECONDS
from tests.rdsys.samples import Sample, numbers, posted, samples

BRIDGES = samples(60)
EVERY = list(range(60))
FAILS = {"functional": False, "error": "timed out"}


def asked(tester):
    lines = sorted(line for batch in tester.batches for line in batch)
    tester.batches.clear()
    return lines


def lines_of(bridges):
    return sorted(bridge.line for bridge in bridges)


def test_lines_go_25_at_a_time_and_failures_are_retried_sooner(rig):
    tester = rig.start(BRIDGES).tester()
    tester.verdicts[BRIDGES[0].line] = FAILS
    rig.wait(1)
    assert list(map(len, tester.batches)) == [25, 25, 10]
    assert asked(tester) == lines_of(BRIDGES)
    rig.wait(1790)
    assert asked(tester) == []
    rig.wait(10)
    assert asked(tester) == [BRIDGES[0].line]
    rig.wait(1800)
    assert asked(tester) == lines_of(BRIDGES)


def test_a_new_line_is_offered_at_once_and_tested_next(rig):
    tester = rig.start(BRIDGES[:4]).tester()
    tester.verdicts[BRIDGES[0].line] = FAILS
    rig.wait(1)
    asked(tester)
    moved = replace(BRIDGES[0], host="198.19.0.1")
    rig.reload([moved, *BRIDGES[1:4]])
    assert rig.pool() == EVERY[:4]
    rig.wait(1)
    assert asked(tester) == [moved.line]


def test_private_idle_and_posted_bridges_are_never_sent_to_a_tester(rig):
    tester = rig.start([Sample(0), Sample(1, host="10.0.0.1"), Sample(2, flags="Valid")]).tester()
    rig.post("https", posted(3))
    rig.wait(1)
    assert asked(tester) == [Sample(0).line]


def test_a_bridge_that_fails_is_gone_until_it_passes_and_a_restart_remembers(rig):
    tester, stream = rig.start(BRIDGES[:4]).tester(), rig.stream()
    tester.verdicts[BRIDGES[1].line] = FAILS
    rig.wait(1)
    assert stream.news() == [{"gone": [1]}]
    reply = rig.get(deployed=True)
    assert (numbers(reply["working"]), numbers(reply["not_working"])) == ([0, 2, 3], [1])
    assert reply["working"][0]["test_result"] == {"last_passed": "2027-01-15T08:00:00Z"}
    assert rig.start().pool() == [0, 2, 3]
    stream = rig.stream()
    rig.wait(1)
    rig.tester()
    rig.wait(1)
    assert stream.news() == [{"new": [1]}]


def test_only_the_deployed_dialect_hears_of_each_pass(rig):
    documented, deployed = rig.start(BRIDGES[:2]).stream(), rig.stream(headers={"token": "x"})
    rig.tester()
    rig.wait(1)
    assert (documented.news(), deployed.news()) == ([], [{"changed": [0, 1]}])


@pytest.mark.parametrize(("failing", "offered"), [(30, 30), (31, 60), (60, 60)])
@pytest.mark.parametrize("measure", ["reach", "bandwidth"])
def test_bridges_are_withheld_only_while_half_of_all_pass(rig, measure, failing, offered):
    tester = rig.start(BRIDGES, bandwidth_ratio_threshold=0.75).tester(measure)
    bad = FAILS if measure == "reach" else {"ratio": 0.74}
    tester.verdicts = {each.line: bad if each.number < failing else {"ratio": 0.75} for each in BRIDGES}
    rig.wait(1)
    assert rig.pool() == EVERY[-offered:]
    name = (
        "distributing_non_functional_resources" if measure == "reach" else "ignoring_resource_bandwidth_ratio"
    )
    assert rig.metric(name) == (offered == 60)


def test_a_tester_that_starts_to_fail_everything_empties_no_pool(rig):
    tester = rig.start(BRIDGES).tester()
    rig.wait(1)
    stream, sizes = rig.stream(), [60]
    tester.verdicts = dict.fromkeys(lines_of(BRIDGES), FAILS)
    rig.wait(3600)
    for diff in stream.news():
        sizes.append(sizes[-1] + len(diff.get("new", ())) - len(diff.get("gone", ())))
    assert sizes == [60, 35, 60]


def test_a_tester_that_is_away_is_asked_ever_less_often_and_withholds_nothing_for_good(rig, log):
    tester = rig.start(BRIDGES).tester()
    tester.verdicts[BRIDGES[0].line] = FAILS
    rig.wait(1)
    tester.away = True
    rig.wait(3600)
    tester.batches.clear()
    for _ in range(7):
        rig.wait(10)
    assert len(tester.batches) == 5
    assert (rig.pool(), rig.metric("tester_failing", measure="reach")) == (EVERY[1:], 1)
    assert rig.health()["troubles"] == ["the reach tests have stopped"]
    assert log.count("The reach tests have stopped: it is away") == 1
    rig.wait(RESULT_SECONDS)
    assert rig.pool() == EVERY
    tester.away = False
    rig.wait(300)
    assert (rig.pool(), rig.health()["status"]) == (EVERY[1:], "ok")


def test_a_line_that_gets_no_verdict_or_no_ratio_stays_on_offer_and_is_not_asked_in_a_loop(rig):
    tester = rig.start(BRIDGES[:8], bandwidth_ratio_threshold=1).tester("bandwidth")
    unmeasured = [None, {"ratio": 0}, FAILS | {"ratio": 0}]
    tester.verdicts = {each.line: (unmeasured + [{"ratio": 2}] * 5)[each.number] for each in BRIDGES[:8]}
    rig.wait(10)
    assert (rig.pool(), len(tester.batches)) == (EVERY[:8], 1)


def test_taking_the_tester_out_of_the_config_forgets_its_verdicts(rig):
    rig.start(BRIDGES[:4]).tester().verdicts[BRIDGES[0].line] = FAILS
    rig.wait(1)
    rig.reload(bridgestrap_endpoint="")
    assert rig.pool() == EVERY[:4]
