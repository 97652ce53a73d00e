"""Announcing and finding, on SQLite and on PostgreSQL."""

import json

import pytest

from routing.ipfs import PeerKey
from routing.ipfs.changes import EXPIRY_STEP
from routing.ipfs.writer import Caps
from tests.routing.ipfs.rig import WITH_TOKEN
from tests.routing.ipfs.samples import (
    CID,
    GRAPHSYNC,
    HOUR,
    NOW,
    QUIC,
    TCP,
    WSS,
    cid,
    draft_record,
    ids,
    peer_key,
    read_record,
    signature,
)

ALICE, BOB = peer_key(1), peer_key(2)


def test_both_forms_and_both_kinds_of_key_give_one_form_of_record(stored):
    for form in ("draft", "boxo"):
        for kind in ("ed25519", "secp256k1"):
            key, cids = PeerKey.generate(kind), [cid((form, kind, number)) for number in range(100)]
            stored.announce(key, form=form, Keys=cids, Addrs=[TCP, QUIC, TCP])
            expected = [read_record(key, [TCP, QUIC])]
            assert stored.providers(cid=cids[0]) == stored.streamed(cid=cids[99]) == expected
            assert stored.peers(key.peer_id) == stored.peers(key.ipns_name) == expected


@pytest.mark.parametrize(
    ("form", "asked", "granted", "seconds"),
    [
        ("draft", 0, 24 * HOUR * 1000, 24 * HOUR),
        ("draft", None, 24 * HOUR * 1000, 24 * HOUR),
        ("draft", 90_000, 90_000, 90),
        ("draft", 100 * HOUR * 1000, 48 * HOUR * 1000, 48 * HOUR),
        ("draft", (NOW + 90) * 1000, (NOW + 90) * 1000, 90),
        ("draft", 2**63 - 1, (NOW + 48 * HOUR) * 1000, 48 * HOUR),
        ("boxo", 0, 24 * HOUR * 10**9, 24 * HOUR),
        ("boxo", HOUR * 10**9, HOUR * 10**9, HOUR),
        ("boxo", 2**63 - 1, 48 * HOUR * 10**9, 48 * HOUR),
    ],
)
def test_a_ttl_is_granted_in_the_writers_form_and_kept_to(rig, form, asked, granted, seconds):
    labels = {"Schema": "bitswap", "Protocol": "transport-bitswap"} if form == "boxo" else {}
    reply = rig.write(rig.signed(ALICE, form, AdvisoryTTL=asked))
    assert reply.json() == {"ProvideResults": [{**labels, "AdvisoryTTL": granted}]}
    rig.pump(seconds - 1)
    assert rig.providers() == rig.peers(ALICE.peer_id) == [read_record(ALICE)]
    rig.pump(1)
    assert rig.providers() == rig.peers(ALICE.peer_id) == []


def test_boxos_payload_is_hashed_exactly_as_it_was_sent(rig):
    payload = f'{{ "ID":"{ALICE.peer_id}",\n"Timestamp" : {NOW}000, "Keys":["\\u0062{CID[1:]}"]}}'
    record = f'{{"Schema":"bitswap","Signature":"{signature(ALICE, payload)}","Payload": {payload} }}'
    body = f'{{"Providers":[{record}]}}'
    assert rig.request("PUT", "providers/", body.replace("\n", " ").encode()).status == 403
    assert rig.request("PUT", "providers/", body.encode()).status == 200
    assert rig.providers() == [read_record(ALICE, [])]


def test_unknown_fields_come_back_as_written(stored):
    extra = '"Big": 123456789012345678901234567890.10, "Deep": {"a":\n["é\\u0000\\n", null]}, "id": "x"'
    payload = stored.signed(ALICE, Addrs=[TCP, QUIC])["Payload"][:-1] + f", {extra}}}"
    stored.write(draft_record(ALICE, payload) | {"Outer": True, "Addrs": [WSS]})
    unknown = {"Big": 123456789012345678901234567890.10, "Deep": {"a": ["é\0\n", None]}, "Outer": True}
    assert stored.providers() == stored.streamed() == [read_record(ALICE, [TCP, QUIC], **unknown)]
    assert stored.providers("filter-addrs=tcp") == [read_record(ALICE, **unknown)]
    assert b":123456789012345678901234567890.10," in stored.get(f"providers/{CID}?transport=6").body


def test_only_the_signed_keys_are_announced(rig):
    rig.write(rig.signed(ALICE), keys=[cid("unsigned")], headers=WITH_TOKEN)
    assert (len(rig.providers()), rig.providers(cid=cid("unsigned"))) == (1, [])


def test_a_later_announcement_replaces_an_earlier_and_never_the_reverse(stored):
    first = stored.signed(ALICE, Keys=[CID, cid("other")])
    stored.write(first)
    stored.pump(1)
    stored.announce(ALICE, Addrs=[QUIC])
    assert stored.write(first).status == 200
    assert stored.providers() == stored.peers(ALICE.peer_id) == [read_record(ALICE, [QUIC])]
    assert stored.providers(cid=cid("other")) == [read_record(ALICE, [TCP])]


def test_a_replay_neither_prolongs_nor_revives(stored):
    lasting = stored.signed(ALICE)
    stored.pump(1)
    brief = stored.signed(ALICE, AdvisoryTTL=60_000)
    stored.write(brief)
    stored.pump(59)
    stored.write(brief)
    statuses = []
    for seconds in (1, 1700, 100):
        stored.pump(seconds)
        stored.tidy()
        statuses.append({stored.write(record).status for record in (brief, lasting)})
        assert stored.providers() == stored.peers(ALICE.peer_id) == []
    assert statuses == [{200}, {200}, {422}]


def test_unsigned_records_need_the_token_and_stand_beside_signed_ones(stored):
    gateway = {"Protocol": "transport-ipfs-gateway-http", "ID": ALICE.peer_id, "Addrs": [WSS]}
    records = (GRAPHSYNC, stored.signed(ALICE), gateway)
    for headers in (None, {"authorization": "Bearer wrong"}):
        results = stored.write(*records, keys=[CID], headers=headers).json()["ProvideResults"]
        assert ["Error" in result for result in results] == [True, False, True]
        assert stored.providers() == [read_record(ALICE)]
    for _ in range(2):
        assert b"Error" not in stored.write(*records, keys=[CID], headers=WITH_TOKEN).body
    found = sorted(stored.providers(), key=lambda record: record["Protocol"])
    assert found == [
        read_record(ALICE),
        GRAPHSYNC | {"Protocols": ["transport-graphsync-filecoinv1"]},
        gateway,
    ]
    [peer] = stored.peers(ALICE.peer_id)
    assert (peer["Addrs"], peer["Protocols"]) == ([TCP, WSS], ["transport-bitswap", gateway["Protocol"]])
    assert b"no Keys" in stored.write(GRAPHSYNC, headers=WITH_TOKEN).body


def test_expiry_frees_everything_in_steps_between_which_others_write(stored):
    for number in range(3 * EXPIRY_STEP // 100):
        stored.announce(peer_key(10 + number), Keys=[cid(each) for each in range(100)], AdvisoryTTL=1000)
    stored.pump(HOUR)
    stored.announce(BOB)
    assert stored.rows() == (3 * EXPIRY_STEP + 1, 7, 0)
    write, left = stored.database.write, []

    def noting(work):
        def counted(transaction):
            work(transaction)
            left.extend(transaction.execute("SELECT count(*) FROM providers").fetchone())

        return write(counted)

    stored.database.write = noting
    stored.tidy()
    assert left == [2 * EXPIRY_STEP + 1, EXPIRY_STEP + 1, 1]
    assert (stored.rows(), stored.providers()) == ((1, 1, 0), [read_record(BOB)])
    size = len(json.dumps(read_record(BOB), separators=(",", ":")))
    assert [stored.metric("stored", what=what) for what in ("records", "record_bytes")] == [1, size]


def test_a_full_store_takes_renewals_but_nothing_new_until_something_expires(stored):
    stored.start(caps=Caps(records=2))
    stored.announce(ALICE, Keys=[cid("brief")], AdvisoryTTL=1000)
    refusal = stored.write(stored.signed(BOB, Keys=[CID, cid("other")]))
    assert (refusal.status, refusal.header("retry-after")) == (503, "600")
    assert b"limit of 2 provider records" in refusal.body
    assert stored.rows() == (1, 1, 0)
    stored.announce(BOB)
    stored.pump(HOUR)
    stored.announce(BOB, Addrs=[QUIC])
    assert stored.write(stored.signed(ALICE)).status == 503
    stored.tidy()
    stored.announce(ALICE)
    assert ids(stored.providers()) == sorted([ALICE.peer_id, BOB.peer_id])


def test_a_refused_write_does_not_fail_those_committed_with_it(stored):
    stored.start(caps=Caps(record_bytes=2000))
    records = [stored.signed(peer_key(number), Note="x" * 2000 * (number == 3)) for number in range(6)]
    pending = [stored.begin("PUT", "providers", {"Providers": [record]}) for record in records]
    assert [stored.wait(each).status for each in pending] == [200, 200, 200, 503, 200, 200]
    assert stored.rows() == (5, 5, 0)


def test_writes_beyond_those_that_may_wait_get_503(stored, monkeypatch):
    monkeypatch.setattr("routing.ipfs.writer.MAX_WAITING", 2)
    records = [stored.signed(peer_key(number)) for number in range(4)]
    pending = [stored.begin("PUT", "providers", {"Providers": [record]}) for record in records]
    assert [stored.wait(each).status for each in pending] == [200, 200, 200, 503]
