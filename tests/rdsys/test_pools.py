"""From the authority's files to pools."""

import json
import os
from collections import Counter
from dataclasses import replace

import pytest
import stem.descriptor

from daemonkit.errors import UserError
from tests.rdsys.rig import START
from tests.rdsys.samples import LINK, REAL_FILES, TOKENS, TYPES, Sample, fingerprint, samples
from tests.support.needs import shared_data


def endpoints(resources):
    return {(each["type"], each["address"], each["port"]) for each in resources}


def pools(rig, names=("https", "moat")):
    return {name: rig.pool(name) for name in names}


def test_a_real_authoritys_files_give_the_pools_that_its_bridges_asked_for(rig, log):
    rig.start(**REAL_FILES)
    https, moat = endpoints(rig.get("https")), endpoints(rig.get("moat"))
    b6 = {("obfs4", "127.0.0.1", 6026), ("obfs3", "127.0.0.1", 6036)}
    assert https - b6 == {
        ("obfs4", "127.0.0.1", 6021),
        ("vanilla", "127.0.0.1", 5024),
        ("obfs4", "::1", 6025),
    }
    assert moat - b6 == {("obfs4", "127.0.0.1", 6022)}
    assert sorted([https & b6, moat & b6], key=len) == [set(), b6]
    modes = {each["port"]: each["params"]["iat-mode"] for pool in TOKENS for each in rig.get(pool, ["obfs4"])}
    assert modes == {6021: "0", 6022: "0", 6025: "0", 6026: "1"}
    assert log == ["Read 6 bridges, and offering 6 resources"]


def test_the_upstream_files_give_315_resources_each_in_one_pool(rig):
    folder, names = shared_data("rdsys-upstream"), ("https", "moat", "email")
    rig.start(
        networkstatus_file=str(folder / "networkstatus-bridges"),
        descriptors_file=str(folder / "bridge-descriptors"),
        extrainfo_file=str(folder / "cached-extrainfo"),
        distribution_proportions=dict.fromkeys(names, 1),
        api_tokens={name: f"{name}-secret" for name in names},
    )
    served = {name: rig.get(name, [*TYPES, "obfs2", "scramblesuit"]) for name in names}
    places = {(each["fingerprint"], name) for name in names for each in served[name]}
    every = [json.dumps(each) for name in names for each in served[name]]
    assert len(every) == len(set(every)) == 315
    assert set(Counter(bridge for bridge, _ in places).values()) == {1}

    descriptors = stem.descriptor.parse_file(str(folder / "bridge-descriptors"), "server-descriptor 1.0")
    wishes = {each.fingerprint: each.bridge_distribution for each in descriptors}
    assert "none" in wishes.values()
    assert all(wishes[bridge] in ("any", name) for bridge, name in places)


@pytest.mark.parametrize("wish", ["none", "NONE", " none extra", "email", "*"])
def test_a_bridge_that_asks_for_no_pool_of_ours_is_served_by_no_route(rig, wish):
    kinds = {"obfs4": {}, "vanilla": {"unpartitioned": True}}
    bridges = [Sample(0), Sample(1, wish), Sample(2, wish, transports=())]
    rig.start(
        bridges, resources=kinds, probe_tokens={"p": "p-secret"}, probe_pools=["https", "moat", "none", ""]
    )
    for origin in TOKENS:
        text = json.dumps([rig.get(origin, deployed=True), rig.stream(origin, synchronized=False).take()])
        assert fingerprint(1) not in text and fingerprint(2) not in text
    targets = rig.request("GET", "/targets?country=ru", None, {"authorization": "Bearer p-secret"})
    assert targets.json() == {"bridge_lines": [bridges[0].line]}


def test_a_bridge_without_a_descriptor_is_withheld(rig):
    rig.start(samples(3), load=False)
    (rig.folder / "cached-descriptors").write_text(Sample(1).descriptor + Sample(99).descriptor)
    rig.wait(0)
    assert rig.pool() == [1]
    assert "no descriptor" in rig.status(fingerprint(0))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("split", [0, 1, 2])
def test_the_latest_record_wins_wherever_it_stands(rig, order, split):
    old = Sample(0, "https", published="2001-01-01 00:00:00")
    new = Sample(0, "moat", ("obfs4 @:444",), published="2001-01-01 00:00:01")
    rig.start([old], load=False)
    for name, part in (("cached-descriptors", "descriptor"), ("cached-extrainfo", "extrainfo")):
        records = [getattr(each, part) for each in [old, new][::order]]
        (rig.folder / name).write_text("".join(records[:split]))
        (rig.folder / f"{name}.new").write_text("".join(records[split:]))
    rig.wait(0)
    assert (rig.get("https"), endpoints(rig.get("moat"))) == ([], {("obfs4", old.address, 444)})


def test_private_addresses_are_withheld_unless_they_are_dummies(rig):
    hosts = [
        "10.0.0.1",
        "127.0.0.1",
        "169.254.0.1",
        "172.31.0.1",
        "192.168.1.1",
        "0.0.0.0",
        "[::1]",
        "[fd00::1]",
    ]
    private = [Sample(number, transports=(f"obfs4 {host}:443",)) for number, host in enumerate(hosts, 10)]
    dummy = Sample(0, transports=("webtunnel 127.0.0.1:443 url=https://bridge.example/path",))
    vanilla = Sample(1, transports=(), others=("[fe80::1]:1", "[2001:db8::1]:2"))
    rig.start(
        [dummy, vanilla, Sample(2, host="172.32.0.1"), Sample(3, host="10.1.1.1", transports=()), *private]
    )
    assert rig.pool() == [0, 1, 2]
    assert rig.get(types=["vanilla"])[0]["or-addresses"] == ["[2001:db8::1]:2"]
    rig.reload(allow_private_addresses=True)
    assert len(rig.pool()) == 4 + len(hosts)


def test_a_bridge_with_a_transport_that_we_do_not_serve_is_not_vanilla(rig):
    rig.start([Sample(0, transports=("novel @:443",)), Sample(1, transports=("obfs4 nonsense",)), Sample(2)])
    assert rig.pool() == [2]


def test_a_backslash_escapes_a_comma(rig):
    rig.start([Sample(0, transports=(r"obfs4 @:443 fronts=a\,b,path=c\\,pad=x==",))])
    assert rig.get()[0]["params"] == {"fronts": "a,b", "path": "c\\", "pad": "x=="}


def test_only_running_bridges_are_offered(rig):
    assert rig.start([Sample(0), Sample(1, flags="Valid")]).pool() == [0]


def test_the_split_follows_the_proportions(rig):
    bridges = samples(500, request="any") + [Sample(number, None) for number in range(500, 1000)]
    rig.start(bridges, distribution_proportions={"https": 1, "moat": 4, "gettor": 0})
    assert 160 < len(rig.pool("https")) < 240
    assert sorted(rig.pool("https") + rig.pool("moat")) == list(range(1000))


def test_another_deployment_splits_differently(rig):
    first = pools(rig.start(samples(64, request=None)))
    rig.database.connection.executescript("DELETE FROM assignments; DELETE FROM settings")
    assert pools(rig.start()) != first


def test_a_pool_outlasts_restarts_new_proportions_absence_a_move_and_a_new_key(rig):
    bridges = samples(40, request=None)
    first = pools(rig.start(bridges))
    assert all(first.values())
    assert pools(rig.start([])) == {"https": [], "moat": []}
    assert pools(rig.start(bridges, distribution_proportions={"https": 0, "moat": 1})) == first
    rig.reload([replace(each, host=f"198.19.0.{each.number}") for each in bridges])
    assert pools(rig) == first
    for hosts in ([f"198.19.0.{each.number}" for each in bridges], [each.address for each in bridges]):
        offset = 100 * int(hosts[0].split(".")[1])
        rig.start([Sample(offset + index, None, host=host) for index, host in enumerate(hosts)])
        assert [number - offset for number in rig.pool("https")] == first["https"]


def test_an_operators_request_overrides_the_stored_pool_and_then_sticks(rig):
    rig.start([Sample(0, None)], distribution_proportions={"https": 1, "moat": 0})
    https, moat = rig.stream("https"), rig.stream("moat")
    rig.reload([Sample(0, "moat")])
    assert (https.news(), moat.news()) == ([{"gone": [0]}], [{"new": [0]}])
    rig.reload([Sample(0, "any")])
    assert pools(rig) == pools(rig.start()) == {"https": [], "moat": [0]}


def test_the_bridges_of_a_pool_that_is_removed_join_the_others(rig):
    rig.start(samples(20, request=None))
    rig.reload(distribution_proportions={"https": 1})
    assert pools(rig) == {"https": list(range(20)), "moat": []}


def test_a_type_may_be_kept_to_some_distributors_or_given_to_all(rig):
    kinds = {"vanilla": {"distributors": ["moat"]}, "obfs4": {"unpartitioned": True}}
    rig.start(
        [*samples(10, request=None, transports=()), Sample(10, transports=()), Sample(11)], resources=kinds
    )
    assert pools(rig, TOKENS) == {"https": [11], "moat": [*range(10), 11], "gettor": [11]}


def test_the_allowlist_wins_over_the_blocklist(rig):
    def listing(name, *pairs):
        lines = (f"fingerprint {fingerprint(number)} country-code {code}\n" for number, code in pairs)
        (rig.folder / name).write_text("".join(lines))
        return str(rig.folder / name)

    def blocks():
        return {each["fingerprint"]: each["blocked_in"] for each in rig.get()}

    blocklist = listing("block", (0, "RU"), (0, "ir"), (1, "cn"), (7, "cn"))
    rig.start(samples(2), blocklist_file=blocklist, allowlist_file=listing("allow", (0, "IR"), (1, "ru")))
    assert blocks() == {fingerprint(0): {"ru": True}, fingerprint(1): {"cn": True}}
    stream = rig.stream()
    listing("allow", (0, "ir"), (1, "cn"))
    rig.wait(1)
    assert stream.news() == [{"changed": [1]}]
    os.remove(blocklist)
    rig.wait(1)
    assert blocks() == {fingerprint(0): {"ru": True}, fingerprint(1): {}}
    assert rig.metric("file_distrusted", file="blocklist_file") == 1


def test_the_go_backends_state_is_imported_once(rig):
    bridges = samples(4, request=None)
    relations = {fingerprint(0): "moat", bridges[1].address: "moat", fingerprint(2): "closed", "?": "moat"}
    (rig.folder / "obfs4.json").write_text(json.dumps({"Relations": relations, "Resources": None}))
    (rig.folder / "tblink.json").write_text(json.dumps([LINK, {"type": "tblink"}]))
    os.utime(rig.folder / "tblink.json", (START, START))
    rig.start(bridges, storage_dir=str(rig.folder), distribution_proportions={"https": 1, "moat": 0})
    assert pools(rig) == {"https": [2, 3], "moat": [0, 1]}
    assert [each["link"] for each in rig.get("gettor")] == [LINK["link"]]
    rig.reload([Sample(0, "https"), *bridges[1:]])
    assert pools(rig.start(bridges)) == {"https": [0, 2, 3], "moat": [1]}


@pytest.mark.parametrize("content", ['{"Relations": {"AB', '{"Relations": [1]}', "7"])
def test_a_damaged_go_state_stops_the_start_rather_than_move_bridges(rig, content):
    (rig.folder / "obfs4.json").write_text(content)
    with pytest.raises(UserError, match=r"obfs4\.json"):
        rig.start(samples(1), storage_dir=str(rig.folder))
