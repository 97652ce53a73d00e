import json

import pytest
from twisted.internet.defer import CancelledError

from daemonkit.fetch import FetchError, FetchTimeout
from routing.ipfs import InvalidRecord, PeerKey, RouterError, RoutingClient, sign_record
from tests.routing.ipfs.rig import TOKEN, Network
from tests.routing.ipfs.samples import (
    CID,
    GRAPHSYNC,
    HOUR,
    IPNS,
    NOW,
    QUIC,
    TCP,
    cid,
    draft_record,
    ids,
    peer_key,
    read_record,
)

ALICE, BOB = peer_key(1), peer_key(2)


@pytest.fixture
def network(rig):
    """Makes the rig's client talk to a router whose answers the test writes."""
    network = Network("other")
    rig.client = RoutingClient(rig.clock, "http://other/routing/v1/", http=network)
    return network


@pytest.mark.parametrize("draft", [True, False])
def test_announcing_any_number_of_cids(rig, draft):
    key, cids = PeerKey.generate(), [cid(number) for number in range(250)]
    assert rig.wait(rig.client.provide(key, iter(cids), [TCP], draft=draft)) == 24 * HOUR
    assert rig.wait(rig.client.provide(key, cids[-1:], [TCP, QUIC], ttl=90, draft=draft)) == 90
    assert rig.rows()[0] == 250
    assert rig.wait(rig.client.find_providers(cids[-1], addresses=["!tcp"])) == [read_record(key, [QUIC])]
    assert rig.wait(rig.client.find_peer(key.ipns_name)) == [read_record(key, [TCP, QUIC])]
    assert rig.wait(rig.client.find_peer(key.peer_id, protocols=["other"])) == []


def test_following_pages(rig):
    keys = [peer_key(number) for number in range(7)]
    rig.announce(*keys)
    assert ids(rig.wait(rig.client.find_providers(CID, page_limit=2))) == sorted(key.peer_id for key in keys)
    assert rig.metric("lookups_total", route="providers", result="found") == 4


def test_a_record_that_python_cannot_read_does_not_hide_the_others(rig):
    rig.announce(BOB)
    payload = rig.signed(ALICE)["Payload"][:-1] + ', "Huge": 1e999}'
    assert rig.write(draft_record(ALICE, payload)).status == 200
    assert rig.wait(rig.client.find_providers(CID)) == [read_record(BOB)]


def test_a_malformed_argument_sends_nothing(rig, network):
    client = rig.client
    for pending in (client.provide(ALICE, [CID, "x"]), client.find_providers("../x"), client.get_ipns(CID)):
        rig.failure(pending, ValueError)
    assert network.asked == []
    for url in ("router:8190", "ftp://router", "http://", "http://router:x", "http://router?a=1", "http://["):
        with pytest.raises(ValueError, match="expected a router's URL"):
            RoutingClient(rig.clock, url)


def test_refusals_carry_the_status_and_the_cause(rig):
    error = rig.failure(rig.client.provide(ALICE, [CID], ["nowhere"]), RouterError)
    assert error.status == 422 and "not a multiaddr" in str(error)
    rig.failure(rig.client.provide_unsigned(GRAPHSYNC, [CID], "x"), RouterError, "write token")
    rig.wait(rig.client.provide_unsigned(GRAPHSYNC, [CID], TOKEN))
    assert rig.providers()[0]["PieceCID"] == GRAPHSYNC["PieceCID"]


def test_ipns(rig):
    assert rig.wait(rig.client.get_ipns(ALICE.peer_id)) is None
    record = sign_record(ALICE, f"/ipfs/{CID}", sequence=7, expires=NOW + HOUR, ttl=1.5)
    rig.failure(rig.client.put_ipns(BOB.peer_id, record), RouterError, "400")
    rig.wait(rig.client.put_ipns(ALICE.peer_id, record))
    found = rig.wait(rig.client.get_ipns(ALICE.ipns_name))
    assert (found.value.decode(), found.sequence, found.ttl_ns) == (f"/ipfs/{CID}", 7, 1_500_000_000)


def test_a_router_is_not_trusted_about_ipns(rig, network):
    forged, absent = (rig.client.get_ipns(ALICE.peer_id) for _ in range(2))
    network.answer(0, sign_record(BOB, "/ipfs/x", sequence=1, expires=NOW + HOUR), content_type=IPNS)
    network.answer(1, b"no record", content_type="text/plain")
    rig.failure(forged, InvalidRecord)
    assert rig.wait(absent) is None


def test_waiting_as_long_as_retry_after_says_but_not_for_ever(rig, network):
    pending = rig.client.find_providers(CID)
    network.answer(0, {"Providers": [read_record(ALICE)], "NextPageToken": "n"})
    network.answer(1, status=429, retry_after="3")
    rig.pump(2.9)
    assert len(network.asked) == 2
    rig.pump(0.2)
    network.answer(2, {"Providers": [read_record(BOB)]})
    assert rig.wait(pending) == [read_record(ALICE), read_record(BOB)]
    pending = rig.client.provide(ALICE, [CID])
    network.answer(3, status=429)
    rig.pump(1)
    network.answer(4, status=429, retry_after="3600")
    assert rig.failure(pending, RouterError).retry_after == 3600


def test_a_deadline_in_place_of_a_ttl(rig, network):
    pending = rig.client.provide(ALICE, [CID], draft=True)
    network.answer(0, {"ProvideResults": [{"AdvisoryTTL": (NOW + 90) * 1000}]})
    assert rig.wait(pending) == 90


def test_routers_that_misbehave(rig, network):
    empty, silent = rig.client.provide(ALICE, [CID]), rig.client.find_providers(CID)
    endless = rig.client.find_providers(CID)
    network.answer(0, {"ProvideResults": []})
    for index in (2, 3):
        network.answer(index, {"NextPageToken": "same"})
    rig.pump(30)
    rig.failure(empty, FetchError, "one result")
    rig.failure(silent, FetchTimeout)
    rig.failure(endless, FetchError, "do not end")


def test_a_stream_is_read_across_pieces_until_it_is_cancelled(rig, network):
    found = []
    pending = rig.client.stream_providers(CID, found.append)
    network.send(0, read_record(ALICE))
    for byte in json.dumps(read_record(BOB, Note="é"), ensure_ascii=False).encode() + b"\r\n":
        network.asked[0].write(bytes([byte]))
        network.flush()
    pending.cancel()
    rig.failure(pending, CancelledError)
    assert found == [read_record(ALICE), read_record(BOB, Note="é")]
