"""Files that change, and files that are damaged or half written."""

from dataclasses import replace

import pytest

from rdsys.authority.reader import HOLD_SECONDS
from rdsys.backend import HOLD_REQUEST_SECONDS
from tests.rdsys.rig import asking, bearer
from tests.rdsys.samples import FILES, LINK, Sample, numbers, posted, samples, write_authority

EVERY = list(range(10))
DAMAGE = {
    "missing": lambda path, data: path.unlink(),
    "a folder": lambda path, data: path.unlink() or path.mkdir(),
    "empty": lambda path, data: path.write_bytes(b""),
    "cut in a line": lambda path, data: path.write_bytes(data[: data.rindex(b" b8 ") + 9]),
    "cut early": lambda path, data: path.write_bytes(data[: data.rindex(b"\n", 0, data.index(b" b3 ")) + 1]),
    "zeroed": lambda path, data: path.write_bytes(bytes(len(data))),
    "noise": lambda path, data: path.write_bytes(bytes(range(255, -1, -1)) * 9 + b"\n"),
}


def test_a_reload_is_one_diff(rig):
    bridges = samples(6)
    stream = rig.start(bridges).stream()
    rig.reload(
        [
            replace(bridges[0], transports=("obfs4 @:444 cert=c2VjcmV0,iat-mode=0",)),
            replace(bridges[1], flags="Fast Running Valid"),
            replace(bridges[2], transports=("obfs4 @:443 iat-mode=0,cert=c2VjcmV0",)),
            replace(bridges[3], request="none"),
            bridges[4],
            Sample(6),
        ]
    )
    assert stream.news() == [{"new": [0, 6], "changed": [1], "gone": [0, 3, 5]}]
    rig.reload()
    assert stream.news() == []


def test_files_are_read_once_they_have_been_still_for_half_a_second(rig):
    stream = rig.start(samples(1)).stream()
    for count in range(2, 8):
        write_authority(rig.folder, samples(count))
        rig.wait(0.5)
    assert stream.news() == []
    rig.wait(0.25)
    assert stream.news() == [{"new": [1, 2, 3, 4, 5, 6]}]
    (rig.folder / "cached-descriptors.new").write_text(Sample(0, "none").descriptor)
    rig.wait(1)
    assert stream.news() == [{"gone": [0]}]


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("key", FILES)
def test_a_damaged_file_changes_no_pool(rig, key, damage):
    stream, path = rig.start(samples(10)).stream(), rig.folder / FILES[key]
    whole = path.read_bytes()
    DAMAGE[damage](path, whole)
    rig.wait(1)
    assert (stream.news(), rig.pool(types=["obfs4"])) == ([], EVERY)
    assert (rig.metric("file_distrusted", file=key), rig.health()["status"]) == (1, "degraded")
    if path.is_dir():
        path.rmdir()
    path.write_bytes(whole)
    rig.wait(1)
    assert (stream.news(), rig.metric("file_distrusted", file=key), rig.health()["status"]) == ([], 0, "ok")


@pytest.mark.parametrize("key", FILES)
def test_no_cut_empties_a_pool_or_invents_a_resource(rig, key):
    path = rig.start(samples(3)).folder / FILES[key]
    data, config = path.read_bytes(), rig.backend.config
    for length in (index for index in range(len(data)) if index % 13 == 0 or data[index - 1] == ord("\n")):
        path.write_bytes(data[:length])
        rig.backend.reload(config)
        lines = {
            each.line for shelf in rig.backend.stock.shelves.values() for each in shelf.working.resources
        }
        assert lines and lines <= {each.line for each in samples(3)}, length
        path.write_bytes(data)
        rig.backend.reload(config)
    assert rig.pool() == [0, 1, 2]


def test_a_restarted_authority_is_bridged_over_for_three_hours(rig):
    stream = rig.start(samples(10)).stream()
    down = [Sample(0), *samples(10, flags="Valid")[1:]]
    rig.reload(down)
    rig.wait(HOLD_SECONDS - 60)
    assert (stream.news(), rig.metric("file_distrusted", file="networkstatus_file")) == ([], 1)
    rig.reload([*down[:9], replace(down[9], request="none")])
    assert stream.news() == [{"gone": [9]}]
    rig.wait(60)
    assert rig.pool() == [0]


def test_with_no_earlier_set_bridges_that_are_not_running_are_all_offered(rig):
    assert rig.start(samples(10, flags="Valid")).pool() == EVERY
    rig.reload([*samples(6), *samples(10, flags="Valid")[6:]])
    assert rig.pool() == EVERY[:6]


@pytest.mark.parametrize(
    ("name", "old", "new", "line", "cause"),
    [
        ("networkstatus-bridges", "198.18.0.2 9001", "198.18.0.256 9001", 4, "not an IP address"),
        ("networkstatus-bridges", "198.18.0.2 9001", "198.18.0.2 65536", 4, "port"),
        ("networkstatus-bridges", "r b1 ", "r b1 !", 4, "identity"),
        ("cached-descriptors", "0000 0001", "0000 001", 9, "40 hexadecimal"),
        ("cached-descriptors", "0.2 9001 0 0\npublished", "0.2 9001 0 0\npublished x", 9, "published"),
        ("cached-descriptors", "router b1 ", "\0outer b1 ", 13, "lost its first line"),
        ("cached-extrainfo", "0.2:443", "0.2", 10, "not an IP address"),
        ("cached-extrainfo", "0.2:443 cert=", "0.2:443 cert=\x1b", 10, "printable"),
        ("cached-extrainfo", "0.2:443 cert=", "0.2:443 cert=a,cert=", 10, "repeated"),
        ("cached-extrainfo", "obfs4 198.18.0.2", '"obfs4 198.18.0.2', 10, "name"),
    ],
)
def test_a_bad_line_costs_only_its_bridge_and_is_logged_once(rig, log, name, old, new, line, cause):
    path = rig.start(samples(3), load=False).folder / name
    path.write_text(path.read_text().replace(old, new))
    rig.wait(0)
    assert rig.pool() == [0, 2]
    path.touch()
    (rig.folder / "cached-extrainfo.new").touch()
    rig.wait(1)
    (problem,) = (each for each in log if not each.startswith("Read "))
    assert problem.startswith(f"{path}:{line}: ") and cause in problem
    assert rig.backend.loads == 2 and "198.18" not in problem and "c2VjcmV0" not in problem


def test_a_bad_transport_spares_its_bridges_others(rig):
    rig.start([Sample(0, transports=("obfs3 @", "obfs4 @:443"))])
    assert [each["type"] for each in rig.get()] == ["obfs4"]


def test_line_numbers_hold_in_a_long_file_with_many_faults(rig, log):
    path = rig.start(samples(2000), load=False).folder / "cached-extrainfo"
    path.write_text(path.read_text().replace("obfs4 198.18.7.", "obfs4 ?"))
    rig.wait(0)
    assert log[0].startswith(f"{path}:{1750 * 7 + 3}: ")
    assert log[100:] == [f"{path}: 250 faults in all", "Read 2000 bridges, and offering 1750 resources"]


@pytest.mark.parametrize("path", ["/resources", "/resource-stream"])
@pytest.mark.parametrize(
    ("key", "damage"),
    [*((key, "missing") for key in FILES), ("networkstatus_file", "empty"), ("descriptors_file", "empty")],
)
def test_no_answer_is_given_from_a_part_of_the_files(rig, key, damage, path):
    rig.start(samples(2), load=False)
    DAMAGE[damage](rig.folder / FILES[key], b"")
    rig.wait(0)
    refused = rig.begin("GET", path, asking("https"), bearer("https"))
    rig.wait(HOLD_REQUEST_SECONDS - 1)
    held = rig.begin("GET", "/resources", asking("https"), bearer("https"))
    rig.wait(1)
    assert (rig.finish(refused).status, held.called) == (503, False)
    assert rig.health() == {
        "status": "degraded",
        "loaded": False,
        "troubles": [f"{key} is missing or looks damaged"],
    }
    assert (rig.post("gettor", LINK).status, len(rig.get("gettor", ["tblink"]))) == (200, 1)
    write_authority(rig.folder, samples(2))
    rig.wait(1)
    assert len(rig.finish(held).json()) == 3


def test_requests_wait_for_the_first_load_and_are_answered_at_shutdown(rig):
    rig.start(samples(2), load=False)
    held = rig.begin("GET", "/resources", asking("https"), bearer("https"))
    rig.backend.drain()
    assert rig.finish(held).status == 503
    held = rig.begin("GET", "/resources", asking("https"), bearer("https"))
    rig.wait(0)
    assert numbers(rig.finish(held).json()) == [0, 1]
    assert rig.clock.getDelayedCalls() == []


@pytest.mark.parametrize("readable", [True, False])
def test_without_the_database_known_bridges_are_served_and_new_ones_wait(rig, readable):
    stream = rig.start(samples(3, request=None), distribution_proportions={"https": 1}).stream()
    rig.database.available, rig.database.readable = False, readable
    rig.reload([Sample(0, None), Sample(1, "none"), Sample(2, None), Sample(3, None)])
    rig.wait(5)
    assert (stream.news(), rig.post("https", posted(9)).status) == ([{"gone": [1]}], 503)
    assert rig.health()["troubles"] == ["the database is unavailable"]
    rig.database.available = rig.database.readable = True
    rig.wait(3)
    assert (stream.news(), rig.pool()) == ([{"new": [3]}], [0, 2, 3])


def test_a_start_on_a_full_disk_serves_the_stored_pools(rig):
    before = rig.start(samples(10, request=None)).pool()
    rig.database.available = False
    assert rig.start().pool() == before != []
