"""What operators are told: ``/status``, the assignments file and metrics."""

from hashlib import sha1

import pytest

from tests.rdsys.samples import LINK, Sample, fingerprint

BRIDGES = [
    Sample(0, transports=(*Sample(0).transports, "obfs3 [2001:db8::1]:80")),
    Sample(1, "moat"),
    Sample(2, "none", ("novel @:80",)),
    Sample(3, transports=()),
]


@pytest.fixture
def tested(rig):
    (rig.folder / "block").write_text(
        "".join(f"fingerprint {fingerprint(0)} country-code {cc}\n" for cc in ("ru", "cn"))
    )
    rig.start(BRIDGES, blocklist_file=str(rig.folder / "block"), bandwidth_ratio_threshold=0.5)
    rig.tester().verdicts = {BRIDGES[1].line: {"functional": False, "error": "timed out"}}
    rig.tester("bandwidth").verdicts = {BRIDGES[0].line: {"ratio": 1.25}, BRIDGES[1].line: {"ratio": 0.1}}
    rig.wait(1)
    return rig


def test_status_gives_each_transports_state_and_no_address(tested):
    assert tested.status(fingerprint(0).lower()) == (
        f"Bridge {fingerprint(0)} advertises:\n\n"
        "* obfs4: functional\n  Bandwidth ratio: 1.250\n"
        "  Last tested: 2027-01-15T08:00:00Z\n  Blocked in: cn, ru\n\n"
        "* obfs3: functional\n  Last tested: 2027-01-15T08:00:00Z\n  Blocked in: cn, ru\n"
    )
    for words in ("obfs4: dysfunctional", "Error: timed out", "Not handed out: it failed its last test"):
        assert words in tested.status(fingerprint(1))
    assert "not yet tested\n  Not handed out: its operator asked for none" in tested.status(fingerprint(2))


def test_a_hashed_fingerprint_does_not_reveal_the_real_one(tested):
    hashed = sha1(bytes.fromhex(fingerprint(1))).hexdigest().upper()
    assert tested.status(hashed) == tested.status(fingerprint(1)).replace(fingerprint(1), hashed)
    tested.reload([BRIDGES[0], *BRIDGES[2:]])
    assert tested.request("GET", f"/status?id={hashed}").status == 404


@pytest.mark.parametrize(
    ("query", "status"), [("", 400), ("id=%3Cb%3E", 400), ("id=%FF", 400), ("id=" + "0" * 40, 404)]
)
def test_status_of_no_bridge(rig, query, status):
    assert rig.start(BRIDGES).request("GET", f"/status?{query}").status == status


def test_each_reload_appends_to_the_assignments_file(tested):
    path = tested.folder / "assignments.log"
    tested.post("gettor", LINK)
    tested.reload(assignments_file=str(path))
    tested.reload()
    assert path.read_text().splitlines() == 2 * [
        "bridge-pool-assignment 2027-01-15 08:00:01",
        f"{fingerprint(0)} https transport=obfs3,obfs4 ip=4,6 port=443 blocklist=cn,ru distributed=true "
        "state=functional bandwidth=accepted ratio=1.250",
        f"{fingerprint(1)} moat transport=obfs4 ip=4 port=443 blocklist= distributed=false "
        "state=dysfunctional bandwidth=rejected ratio=0.100",
        f"{fingerprint(2)} none transport=novel ip=4 blocklist= distributed=false "
        "state=untested bandwidth=untested ratio=",
        f"{fingerprint(3)} https transport=vanilla ip=4 blocklist= distributed=true "
        "state=functional bandwidth=untested ratio=",
    ]
    assert path.stat().st_mode & 0o077 == 0


def test_an_assignments_file_that_cannot_be_written_stops_nothing(rig, log):
    assert rig.start(BRIDGES, assignments_file=str(rig.folder)).pool() == [0, 0, 3]
    assert f"Cannot write {rig.folder}: Is a directory" in log


def test_metrics_count_by_type_pool_and_state_and_name_no_bridge(tested):
    tested.stream()
    text = tested.request("GET", "/rdsys-backend-metrics").body.decode()
    assert {line for line in text.splitlines() if line.startswith("rdsys_backend_resources{")} == {
        f'rdsys_backend_resources{{pool="{pool}",state="{state}",type="{kind}"}} 1.0'
        for pool, state, kind in [
            ("https", "functional", "obfs4"),
            ("https", "functional", "obfs3"),
            ("https", "functional", "vanilla"),
            ("moat", "dysfunctional", "obfs4"),
            ("none", "withheld", "other"),
        ]
    }
    assert [
        tested.metric("distributor_resources", distributor=name, type="obfs4") for name in ("https", "moat")
    ] == [1, 0]
    assert tested.metric("streams") == tested.metric("requests_total", target="/resource-stream") == 1
    assert "AB00" not in text and "198.18" not in text
