"""CIDs, peer ids, multibase, multiaddrs and keys."""

import base64
from contextlib import suppress
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from routing.ipfs import PeerKey, multiaddr, multibase
from routing.ipfs.errors import Malformed
from routing.ipfs.identifiers import commonly_spelled, parse_cid, parse_peer_id
from routing.ipfs.keys import is_signed_by
from tests.routing.ipfs.samples import WSS, peer_key, read_record
from tests.routing.ipfs.strategies import mutations

ALICE = peer_key(1)
# IPFS's empty directory, in both versions.
V0, V1 = (
    "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn",
    "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354",
)
BINARY = base64.b32decode(V1[1:].upper() + "======")
SPELLINGS = [
    V0,
    V1,
    V1.upper(),
    "k2jmtxtlhjl3fhmgndf92e48by79ryjuvqp3y2qgehpao6v3lurvnmcv",
    "zdj7WbTaiJT1fgatdet9Ei9iDB5hdCxkbVyhyh8YTUnXMiwYi",
    "f" + BINARY.hex(),
    "f0155" + BINARY[2:].hex(),
    "f01a902" + BINARY[2:].hex(),
    "0" + "".join(f"{byte:08b}" for byte in BINARY),
    f"9{int.from_bytes(BINARY)}",
    "C" + base64.b32encode(BINARY).decode(),
    "t" + base64.b32hexencode(BINARY).decode().lower(),
    "m" + base64.b64encode(BINARY).decode(),
    "u" + base64.urlsafe_b64encode(BINARY).decode(),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_cid_finds_the_same_providers(rig, spelling):
    rig.announce(ALICE, Keys=[V0, spelling])
    assert rig.providers(cid=spelling) == rig.providers(cid=V1) == [read_record(ALICE)]
    assert rig.rows()[0] == 1
    assert commonly_spelled(spelling)[0] in "bQ" and parse_cid(commonly_spelled(spelling)) == BINARY[2:]


def test_a_cid_in_base64_may_have_slashes(rig):
    spelling = "m" + base64.b64encode(b"\x01\x55\x12\x20" + b"\xff" * 32).decode()
    rig.announce(ALICE, Keys=[spelling])
    assert rig.providers(cid=spelling) == rig.providers(cid=quote(spelling, safe="")) == [read_record(ALICE)]


def test_the_hash_function_is_part_of_the_key(rig):
    rig.announce(ALICE, Keys=["f01551e20" + "ab" * 32, "bafkqaaa"])
    found = [
        rig.providers(cid=each) for each in ("f01701e20" + "ab" * 32, "bafkqaaa", "f01551220" + "ab" * 32)
    ]
    assert list(map(len, found)) == [1, 1, 0]


@pytest.mark.parametrize(
    "text",
    [
        *["b", "Qm", "x" + V1[1:], V1[:-1], V1 + "aa", V1[:-1] + "1", V0[:-1] + "0", V0[:-1], "z" + V0, "bé"],
        *[
            f" {V1}",
            "f0x01551200",
            "9 1",
            "9+1",
            "k1_0",
            "f02" + BINARY[1:].hex(),
            "f01d500" + BINARY[2:].hex(),
        ],
        *["f0155008101" + "00" * 129, "f01" + "ff" * 20, "z" + "2" * 5000, "%s\r\n<script>"],
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_a_malformed_identifier_is_422_on_every_route(rig, text):
    for route in ("providers", "peers", "ipns"):
        reply = rig.get(f"{route}/{quote(text, safe='')}")
        assert (reply.status, reply.body.count(b"\n"), len(reply.body) < 200) == (422, 1, True)
    assert (
        rig.publish(quote(text, safe=""), b"").status
        == rig.write(rig.signed(ALICE, Keys=[text])).status
        == 422
    )


def test_a_peer_id_is_base58_or_a_libp2p_key_cid():
    assert parse_peer_id(V0) == parse_peer_id("f0172" + BINARY[2:].hex()) == BINARY[2:]
    with pytest.raises(Malformed):
        parse_peer_id(V1)


@given(st.binary(min_size=1, max_size=60))
def test_what_is_encoded_is_decoded(data):
    for encode in (multibase.to_base32, multibase.to_base36, multibase.to_base58, multibase.to_base64):
        assert multibase.decode(encode(data)) == data


@given(st.lists(st.sampled_from([*SPELLINGS, ALICE.peer_id, ALICE.ipns_name]).flatmap(mutations), max_size=9))
def test_any_text_is_a_multihash_or_is_malformed(texts):
    for text in texts:
        for parse in (parse_cid, parse_peer_id):
            try:
                multihash = parse(text)
            except Malformed as error:
                assert error.message.isprintable()
            else:
                assert parse(commonly_spelled(text)) == multihash


@given(st.lists(mutations(f"/ip6/::1/udp/1{WSS}/p2p/{ALICE.peer_id}/ipcidr/8/unix/a"), max_size=9))
def test_any_text_is_a_multiaddr_or_is_malformed(texts):
    for text in texts:
        names = multiaddr.protocols_of(text).names
        with suppress(Malformed):
            multiaddr.reach_of(text)
            assert text.isascii() and text.isprintable() and names


@pytest.mark.parametrize("kind", ["ed25519", "secp256k1"])
def test_a_key_survives_being_saved_and_does_not_show_itself(kind):
    key = PeerKey.generate(kind)
    assert PeerKey.from_text(key.to_text()).peer_id == key.peer_id
    assert repr(key) == f"<PeerKey {key.peer_id}>"


@given(mutations(base64.b64decode(ALICE.to_text())))
def test_a_damaged_private_key_is_refused_or_still_signs(data):
    try:
        key = PeerKey.from_text(base64.b64encode(data).decode())
    except ValueError as error:
        assert "private key" in str(error)
    else:
        assert is_signed_by(parse_peer_id(key.peer_id)[2:], b"message", key.sign(b"message"))


@given(mutations(parse_peer_id(ALICE.peer_id)[2:]), st.integers(0, 4), mutations(ALICE.sign(b"one")))
def test_damaged_keys_and_signatures_verify_nothing_else(public_key, kind, signature):
    for key in (public_key, bytes([8, kind]) + public_key[2:]):
        assert not is_signed_by(key, b"another", signature)
