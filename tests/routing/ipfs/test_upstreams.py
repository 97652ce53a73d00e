import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from routing.ipfs import sign_record, upstreams
from routing.ipfs.multiaddr import Reach
from tests.routing.ipfs.rig import WITH_TOKEN, Network, Rig
from tests.routing.ipfs.samples import (
    CID,
    GRAPHSYNC,
    HOUR,
    IPNS,
    NDJSON,
    NOW,
    QUIC,
    TCP,
    WSS,
    cid,
    ids,
    peer_key,
    read_record,
)
from tests.routing.ipfs.strategies import mutations, record_fields

ALICE, BOB, CAROL = (peer_key(number) for number in range(3))
PATH = f"providers/{CID}"


def connect(rig, *hosts, **options):
    network = Network(*hosts or ["one"])
    rig.start(network=network, **options)
    return network


def ask(rig, path=PATH):
    pending = rig.begin("GET", path)
    rig.pump()
    return pending


def listing(*records, field="Providers"):
    return {field: list(records)}


def has_arrived(pending):
    return pending.called and not pending.paused


def outcomes(rig, outcome, upstream="one"):
    return rig.metric("upstream_requests_total", upstream=upstream, outcome=outcome)


def test_results_are_merged_by_peer_from_streams_and_pages(stored):
    network = connect(stored, "one", "two")
    stored.announce(ALICE)
    pending = ask(stored)
    network.send(
        0, read_record(ALICE, [QUIC], Note=1), {"Schema": "peer", "ID": BOB.ipns_name, "Addrs": [TCP]}
    )
    network.answer(0)
    network.answer(
        1, listing({"Protocol": "bitswap", "ID": BOB.peer_id, "Addrs": [WSS]}) | {"NextPageToken": "n"}
    )
    assert network.asked[2].args == {b"pageToken": [b"n"]}
    network.answer(2, listing(read_record(CAROL)))
    reply = stored.wait(pending)
    expected = [read_record(ALICE, [TCP, QUIC], Note=1), read_record(BOB, [TCP, WSS]), read_record(CAROL)]
    paged = [record for page in stored.pages("pageLimit=1") for record in page]
    for found in (reply.json()["Providers"], stored.streamed(), paged):
        assert len(found) == 3 and all(record in found for record in expected)
    assert stored.providers("filter-addrs=quic") == [read_record(ALICE, [QUIC], Note=1)]
    assert (reply.header("cache-control"), len(network.asked)) == ("public, max-age=300", 3)


def test_an_upstreams_addresses_join_a_local_record_of_another_protocol(rig):
    network = connect(rig)
    rig.write(GRAPHSYNC | {"ID": ALICE.peer_id, "Addrs": [TCP]}, keys=[CID], headers=WITH_TOKEN)
    ask(rig)
    network.answer(0, listing(read_record(ALICE, [QUIC])))
    [record] = rig.providers()
    assert (record["Addrs"], record["Protocols"][1:]) == ([TCP, QUIC], ["transport-bitswap"])


def test_a_stream_has_local_records_at_once_and_others_as_they_arrive_until_the_cut_off(rig):
    network, found = connect(rig), []
    rig.announce(ALICE)
    stream = rig.client.stream_providers(CID, found.append)
    rig.pump()
    assert found == [read_record(ALICE)]
    rig.pump(10)
    network.send(0, read_record(ALICE), read_record(BOB), read_record(BOB))
    hang_up = network.asked[0].notifyFinish()
    rig.pump(14.9)
    assert (found[1:], has_arrived(stream)) == ([read_record(BOB)], False)
    rig.pump(0.2)
    rig.wait(stream)
    assert (len(found), outcomes(rig, "timeout"), hang_up.called) == (2, 1, True)
    hang_up.addErrback(lambda _: None)


@pytest.mark.parametrize("path", [PATH, f"peers/{ALICE.peer_id}"])
def test_a_slow_upstream_holds_no_local_record_back(rig, path):
    connect(rig)
    rig.announce(ALICE)
    pending = ask(rig, path)
    rig.pump(upstreams.GRACE_SECONDS)
    for reply in (rig.wait(pending), rig.get(path)):
        assert list(reply.json().values()) == [[read_record(ALICE)]]
        assert reply.header("cache-control") == "public, max-age=15"


def test_equal_lookups_share_a_request_that_outlives_the_first_asker(rig):
    network = connect(rig)
    first, second = ask(rig, f"providers/{CID.upper()}"), ask(rig, f"{PATH}?transport=6")
    first.addErrback(lambda _: None).cancel()
    rig.pump()
    assert [request.uri.decode() for request in network.asked] == [f"/routing/v1/{PATH}"]
    network.answer(0, listing(read_record(BOB, [TCP, QUIC])))
    assert rig.wait(second).json() == listing(read_record(BOB))


@pytest.mark.parametrize(
    ("body", "status", "seconds"), [(listing(read_record(BOB)), 200, 300), (b"", 404, 15), (b"", 500, 15)]
)
def test_how_long_an_answer_is_cached(rig, body, status, seconds):
    network = connect(rig)
    pending = ask(rig)
    network.answer(0, body, status)
    rig.wait(pending)
    rig.pump(seconds - 1)
    assert (len(rig.providers()), len(network.asked)) == (status == 200, 1)
    rig.pump(1)
    ask(rig)
    assert len(network.asked) == 2


def test_the_cache_and_the_running_lookups_are_bounded(rig, monkeypatch):
    monkeypatch.setattr(upstreams, "MAX_RUNNING", 2)
    monkeypatch.setattr(upstreams, "MAX_CACHE_BYTES", 3000)
    network = connect(rig)
    rig.announce(ALICE)
    for number in range(2):
        ask(rig, f"providers/{cid(number)}")
    assert (len(rig.providers()), outcomes(rig, "skipped")) == (1, 1)
    for number in range(2):
        network.answer(number, status=404)
    assert [has_arrived(ask(rig, f"providers/{cid(number)}")) for number in (1, 0)] == [True, False]


def test_bad_records_and_private_addresses_of_an_upstream_are_left_out(rig):
    network = connect(rig, reach=Reach.PUBLIC)
    pending = ask(rig)
    network.send(0, 7, {}, {"Schema": "peer", "ID": "me"}, {"Addrs": 1}, read_record(BOB, ["/ip6/::1", WSS]))
    network.answer(0, b"{\n\xff\n\n" + b"[" * 9999 + b"\n" + json.dumps(read_record(CAROL, [WSS])).encode())
    found = rig.wait(pending).json()["Providers"]
    assert (ids(found), [each["Addrs"] for each in found]) == (
        sorted([BOB.peer_id, CAROL.peer_id]),
        [[WSS]] * 2,
    )


@pytest.mark.parametrize(
    ("body", "status", "content_type"),
    [
        (b"<html>", 200, "text/html"),
        (b"", 302, "text/html"),
        (b"x" * 600_000, 200, NDJSON),
        (b"{}\n" * 1001, 200, NDJSON),
        (b"[" * 100_000, 200, "application/json"),
    ],
    ids=["a page", "a redirect", "too long", "too many", "too deep"],
)
def test_one_broken_upstream_does_not_spoil_another(rig, body, status, content_type):
    network = connect(rig, "one", "two")
    pending = ask(rig)
    network.answer(0, body, status, content_type=content_type, location="http://two/")
    network.answer(1, listing(read_record(BOB)))
    reply = rig.wait(pending)
    assert (reply.json(), reply.header("cache-control")) == (listing(read_record(BOB)), "public, max-age=15")
    assert (outcomes(rig, "failed"), outcomes(rig, "answered", "two"), len(network.asked)) == (1, 1, 2)


def test_a_peer_lookup_takes_only_that_peer_from_an_upstream(rig):
    network = connect(rig)
    rig.announce(ALICE)
    pending = ask(rig, f"peers/{ALICE.peer_id}")
    network.answer(0, listing(read_record(BOB, [WSS]), read_record(ALICE, [QUIC]), field="Peers"))
    assert rig.wait(pending).json() == {"Peers": [read_record(ALICE, [TCP, QUIC])]}


def test_the_best_valid_ipns_record_wins_and_the_cache_does_not_outlive_it(rig):
    network = connect(rig, "one", "two")
    local, newer, forged = (
        sign_record(key, "/ipfs/x", sequence=sequence, expires=NOW + lifetime)
        for sequence, (key, lifetime) in enumerate([(ALICE, HOUR), (ALICE, 5), (BOB, HOUR)])
    )
    rig.publish(ALICE.ipns_name, local)
    pending = ask(rig, f"ipns/{ALICE.ipns_name}")
    network.answer(0, forged, content_type=IPNS)
    network.answer(1, newer, content_type=IPNS)
    assert rig.wait(pending).body == newer
    rig.pump(5)
    assert rig.get(f"ipns/{ALICE.ipns_name}").body == local


def test_draining_answers_those_who_wait(rig):
    network = connect(rig)
    pending = ask(rig)
    network.send(0, read_record(BOB))
    rig.router.upstreams.drain()
    assert rig.wait(pending).json() == listing(read_record(BOB))
    assert rig.get(f"providers/{cid('other')}").status == 404


_records = record_fields.map(lambda fields: json.dumps(read_record(ALICE) | fields).encode())


@settings(max_examples=60)
@given(st.lists(_records | mutations(json.dumps(read_record(ALICE)).encode()), max_size=6))
def test_no_line_from_an_upstream_hides_a_good_one(lines):
    rig = Rig()
    network = connect(rig)
    rig.announce(ALICE)
    ask(rig)
    network.answer(0, b"\n".join([*lines, json.dumps(read_record(BOB)).encode()]), content_type=NDJSON)
    assert outcomes(rig, "answered") == 1
    assert read_record(BOB) in rig.streamed() and read_record(BOB) in rig.providers("filter-addrs=tcp")
