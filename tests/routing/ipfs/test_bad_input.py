"""Every refusal names its cause and stores nothing, not even the request's good records."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from routing.ipfs.errors import Malformed
from routing.ipfs.messages import MAX_DEPTH, decode_document
from tests.routing.ipfs.rig import WITH_TOKEN, Rig
from tests.routing.ipfs.samples import CID, GRAPHSYNC, NOW, cid, draft_record, peer_key, signed
from tests.routing.ipfs.strategies import json_values, mutations, record_fields

ALICE, BOB = peer_key(1), peer_key(2)
GOOD = signed(BOB, NOW)
ADDRESSES = [f"/ip4/192.0.2.1/tcp/{port}" for port in range(101)]
KEYS = [cid(number) for number in range(101)]


def alices(form="draft", **fields):
    return signed(ALICE, NOW, form, **fields)


def nested(depth, value=0):
    return nested(depth - 1, [value]) if depth else value


BAD_RECORDS = {
    "another's id": (alices(ID=BOB.peer_id), 403, "not that peer's"),
    "an altered draft payload": (alices() | {"Payload": alices(Addrs=[])["Payload"]}, 403, "not that peer's"),
    "an altered boxo payload": (
        alices("boxo") | {"Signature": alices(Addrs=[])["Signature"]},
        403,
        "not that",
    ),
    "no signature": (alices() | {"Signature": None}, 403, "must have a Signature"),
    "a signature in no base": (alices() | {"Signature": "!!"}, 403, "not multibase"),
    "a long signature": (alices() | {"Signature": "z" + "2" * 500_000}, 403, "not that peer's"),
    "a hashed id": (alices(ID="QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn"), 403, "only a hash"),
    "an id with no key": (alices(ID="11"), 403, "not that peer's"),
    "a bad id": (alices(ID="me"), 422, "not a peer id"),
    "an old timestamp": (alices(Timestamp=(NOW - 1801) * 1000), 422, "within 30 minutes"),
    "a future timestamp": (alices(Timestamp=(NOW + 1801) * 1000), 422, "within 30 minutes"),
    "a timestamp as text": (alices(Timestamp="now"), 422, "Timestamp"),
    "a negative ttl": (alices(AdvisoryTTL=-1), 422, "AdvisoryTTL"),
    "a past deadline": (alices(AdvisoryTTL=NOW * 1000), 422, "has passed"),
    "101 keys": (alices(Keys=KEYS), 422, "<= 100"),
    "101 keys in all": (alices(Keys=KEYS[:100]), 422, "at most 100 keys"),
    "101 addresses": (alices(Addrs=ADDRESSES), 422, "<= 100"),
    "101 unsigned addresses": (GRAPHSYNC | {"Addrs": ADDRESSES}, 422, "100 addresses"),
    "a long address": (alices(Addrs=["/dns/" + "a" * 1024]), 422, "1,024 characters"),
    "an address of many parts": (alices(Addrs=["/ws" * 33]), 422, "32 segments"),
    "a bad address": (alices(Addrs=["192.0.2.1:4001"]), 422, "not a multiaddr"),
    "a bad port": (alices(Addrs=["/ip4/192.0.2.1/tcp/65536"]), 422, "not a multiaddr"),
    "a large record": (alices(Note="x" * 33_000), 422, "32,768 bytes"),
    "a deep payload": (alices(Note=nested(MAX_DEPTH)), 422, "32 levels"),
    "a payload that is not JSON": (draft_record(ALICE, "{"), 422, "not JSON"),
    "no payload": ({"Protocol": "bitswap", "Signature": "mAA"}, 422, "Payload"),
    "no protocol": ({}, 422, "no Protocol"),
    "no object": (None, 422, "Expected `object`"),
    "a peer with a bad id": ({"Schema": "peer", "ID": "me"}, 422, "not a peer id"),
    "half a character in a name": (GRAPHSYNC | {"\ud800": 1}, 422, "not JSON"),
}


@pytest.mark.parametrize("case", BAD_RECORDS)
def test_a_bad_record_fails_its_whole_request(rig, case):
    record, status, cause = BAD_RECORDS[case]
    reply = rig.write(GOOD, record, keys=[CID], headers=WITH_TOKEN)
    assert (reply.status, rig.rows()) == (status, (0, 0, 0))
    assert cause in reply.body.decode()


BAD_BODIES = {
    "empty": (b"", "not JSON"),
    "a list": (b"[]", "Expected `object`"),
    "no providers": (b"{}", "Providers"),
    "latin-1": (b'{"Providers":[{"Protocol":"x","a":"\xe9"}]}', "not UTF-8"),
    "deep lists": (b'{"Providers":' + b"[" * 1_000_000, "32 levels"),
    "deep objects": (b'{"Providers":[],"a":' + b'{"a":' * 200_000, "32 levels"),
    "endless escapes": (b"[]" * 40 + b'"\\' * 500_000, "Expected `object`"),
    "a long number": (b'{"Providers":[],"Keys":[' + b"1" * 1_000_000 + b"]}", "schema"),
    "a bad key": ({"Keys": ["x"], "Providers": [GOOD]}, "not a CID"),
    "101 keys": ({"Keys": KEYS, "Providers": [GOOD]}, "<= 100"),
    "1001 records": ({"Providers": [GOOD] * 1001}, "<= 1000"),
    "too many rows": ({"Keys": KEYS[:100], "Providers": [GRAPHSYNC] * 101}, "at most 10,000"),
}


@pytest.mark.parametrize("case", BAD_BODIES)
def test_a_bad_body(rig, case):
    body, cause = BAD_BODIES[case]
    reply = rig.request("PUT", "providers", body, WITH_TOKEN)
    assert (reply.status, rig.rows()) == (422, (0, 0, 0))
    assert cause in reply.body.decode()


def test_a_record_at_every_limit_is_taken_and_our_client_reads_it(rig):
    rig.announce(ALICE, Keys=KEYS[:100], Addrs=ADDRESSES[:100], Deep=nested(MAX_DEPTH - 1), Text="[" * 99)
    [record] = rig.wait(rig.client.find_providers(KEYS[0]))
    assert (len(record["Addrs"]), record["Deep"]) == (100, nested(MAX_DEPTH - 1))


@pytest.mark.parametrize(
    "query",
    [
        *["pageLimit=0", "pageLimit=-1", "pageLimit=1.5", "pageLimit=%D9%A3", "pageLimit=" + "9" * 99],
        *["pageToken=x", "pageToken=" + "A" * 36, "pageToken=%FF", "transport=quic", "other=" + "x" * 2048],
    ],
    ids=lambda query: query[:20],
)
def test_a_bad_query(rig, query):
    assert rig.get(f"providers/{CID}?{query}").status == rig.get(f"peers/{BOB.peer_id}?{query}").status == 422


def is_stored_whole_or_refused(body):
    rig = Rig()
    status = rig.request("PUT", "providers", body, WITH_TOKEN).status
    assert status == 200 or (status in (403, 422) and rig.rows() == (0, 0, 0))
    assert rig.providers() == rig.streamed()
    for path in (f"providers/{CID}", f"peers/{ALICE.peer_id}"):
        assert rig.get(f"{path}?filter-addrs=tcp,unknown&filter-protocols=unknown,bitswap").status in (
            200,
            404,
        )


@settings(max_examples=80)
@given(mutations(json.dumps({"Keys": [CID], "Providers": [alices("boxo"), GOOD, GRAPHSYNC]}).encode()))
def test_fuzzed_bytes(body):
    is_stored_whole_or_refused(body)


@settings(max_examples=80)
@given(record_fields, st.sampled_from(["draft", "boxo"]))
def test_fuzzed_fields_under_a_good_signature(fields, form):
    is_stored_whole_or_refused({"Providers": [alices(form, **fields)]})


@settings(max_examples=80)
@given(record_fields, st.sampled_from([alices(), GRAPHSYNC, GRAPHSYNC | {"ID": ALICE.peer_id}]))
def test_fuzzed_fields_of_a_record(fields, record):
    is_stored_whole_or_refused({"Keys": [CID], "Providers": [record | fields]})


def test_fuzzed_queries(rig):
    rig.announce(ALICE, BOB)
    token = rig.get(f"providers/{CID}?pageLimit=1").json()["NextPageToken"]

    @given(mutations(f"pageLimit=1&pageToken={token}&transport=6&filter-addrs=!ws,tcp&transfer=a".encode()))
    def check(query):
        escaped = "".join(chr(byte) if 37 < byte < 127 else f"%{byte:02x}" for byte in query)
        assert rig.get(f"providers/{CID}?{escaped}").status in (200, 404, 422)

    check()


@given(json_values, st.text('[]{}"\\'), st.integers(MAX_DEPTH - 6, MAX_DEPTH))
def test_depth_is_counted_as_a_parser_counts_it(value, brackets, levels):
    def depth(value):
        inner = value.values() if isinstance(value, dict) else value
        return 1 + max(map(depth, inner), default=0) if isinstance(value, dict | list) else 0

    document = nested(levels, [brackets, value])
    try:
        decode_document(json.dumps(document).encode(), list, "it")
        too_deep = False
    except Malformed as error:
        too_deep = "nested" in error.message
    assert too_deep == (depth(document) > MAX_DEPTH)
