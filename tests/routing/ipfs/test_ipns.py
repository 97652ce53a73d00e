import base64
from hashlib import sha256

import cbor2
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from hypothesis import given
from hypothesis import strategies as st

from routing.ipfs import InvalidRecord, sign_record, verify_record
from routing.ipfs.writer import Caps
from tests.routing.ipfs.samples import CID, HOUR, IPNS, NOW, peer_key
from tests.routing.ipfs.strategies import mutations
from tests.support.needs import shared_data

ALICE, BOB = peer_key(1), peer_key(2)
NAME = ALICE.ipns_name
VALIDITY = b"2027-01-15T09:00:00.000000001Z"
DATA = {"Value": b"/ipfs/x", "Validity": VALIDITY, "ValidityType": 0, "Sequence": 5, "TTL": 100}


def field(number, value):
    """One field of a protobuf, whose number or length is small."""
    if isinstance(value, int):
        return bytes([number << 3, value])
    length = [len(value)] if len(value) < 128 else [len(value) & 127 | 128, len(value) >> 7]
    return bytes([number << 3 | 2, *length]) + value


def with_data(data, sign=ALICE.sign):
    return field(8, sign(b"ipns-signature:" + data)) + field(9, data)


def with_fields(**changes):
    return with_data(cbor2.dumps(DATA | changes))


def copies(value=b"/ipfs/x", validity=VALIDITY, sequence=5, ttl=100):
    return field(1, value) + field(3, 0) + field(4, validity) + field(5, sequence) + field(6, ttl)


def record(sequence=1, lifetime=HOUR, key=ALICE, **options):
    return sign_record(key, f"/ipfs/{CID}", sequence=sequence, expires=NOW + lifetime, **options)


@pytest.mark.parametrize(
    ("vector", "is_valid"),
    [
        ("v1-v2", True),
        ("v2", True),
        ("v1-v2-broken-signature-v1", True),
        ("v1", False),
        ("v1-v2-broken-signature-v2", False),
        ("v1-v2-broken-v1-value", False),
    ],
)
def test_the_specifications_vectors(rig, vector, is_valid):
    [path] = shared_data("ipns-records").glob(f"*_{vector}.ipns-record")
    name = path.name.partition("_")[0]
    assert rig.publish(name, path.read_bytes()).status == (200 if is_valid else 400)
    reply = rig.get(f"ipns/{name}")
    assert (reply.status, reply.body == path.read_bytes()) == ((200, True) if is_valid else (404, False))


def test_the_higher_sequence_wins_and_then_the_later_validity(stored):
    for sequence, lifetime, wins in [
        (255, HOUR, True),
        (254, 9 * HOUR, False),
        (255, HOUR - 1, False),
        (255, HOUR + 0.001, True),
        (256, 60, True),
        (2**64 - 1, 30, True),
        (2**63 - 1, HOUR, False),
    ]:
        offered = record(sequence, lifetime)
        assert stored.publish(NAME, offered).status == 200
        assert (stored.get(f"ipns/{ALICE.peer_id}").body == offered) == wins
    stored.pump(30)
    assert stored.get(f"ipns/{NAME}").status == 404
    stored.publish(NAME, offered := record(0))
    assert stored.get(f"ipns/{NAME}").body == offered


def test_the_cap_on_names_leaves_updates_alone_and_expiry_makes_room(stored):
    stored.start(caps=Caps(names=1))
    writes = [(NAME, record(1)), (BOB.ipns_name, record(key=BOB)), (NAME, record(2, 60))]
    assert [stored.publish(*each).status for each in writes] == [200, 503, 200]
    stored.pump(60)
    stored.tidy()
    assert (stored.publish(*writes[1]).status, stored.rows()) == (200, (0, 0, 1))


@pytest.mark.parametrize(("ttl", "waited", "max_age"), [(120, 0, 120), (0, 0, 60), (120, HOUR - 10.5, 10)])
def test_no_cache_outlives_the_record(rig, ttl, waited, max_age):
    rig.publish(NAME, record(ttl=ttl))
    rig.pump(waited)
    reply = rig.get(f"ipns/{NAME}")
    assert reply.header("cache-control") == f"public, max-age={max_age}"
    assert (reply.header("content-type"), reply.header("expires")) == (IPNS, "Fri, 15 Jan 2027 09:00:00 GMT")


def test_the_etag_changes_with_the_record(rig):
    rig.publish(NAME, record(1))
    etag = rig.get(f"ipns/{NAME}").header("etag")
    assert rig.get(f"ipns/{NAME}", if_none_match=f'"other", W/{etag}').status == 304
    rig.publish(NAME, record(2))
    assert rig.get(f"ipns/{NAME}", if_none_match=etag).status == 200


def test_media_types(rig):
    for headers in ({}, {"content-type": "application/octet-stream"}):
        assert rig.request("PUT", f"ipns/{NAME}", record(), headers).status == 406
    assert (
        rig.request("PUT", f"ipns/{NAME}", record(), {"content-type": f"{IPNS.upper()}; a=b"}).status == 200
    )
    accepts = [IPNS, "*/*", "application/json", f"{IPNS};q=0"]
    assert [rig.get(f"ipns/{NAME}", accept=accept).status for accept in accepts] == [200, 200, 406, 406]


@pytest.mark.parametrize(
    "encoded",
    [
        copies() + field(2, b"never checked") + with_fields(),
        field(5, 99) + with_fields(),
        with_fields(Validity=b"2027-01-15T11:00:00.0000000019+02:00"),
        with_fields(_note={"link": cbor2.CBORTag(42, b"\0")}, _padding=bytes(10_000)),
    ],
    ids=["copies", "a stray copy", "a time zone", "extra fields"],
)
def test_valid_variations(encoded):
    verified = verify_record(NAME, encoded, NOW)
    assert (verified.value, verified.sequence, verified.ttl_ns) == (b"/ipfs/x", 5, 100)
    assert verified.validity_ns == (NOW + HOUR) * 10**9 + 1


INVALID = {
    "empty": (b"", "lacks signatureV2"),
    "not a protobuf": (b"\xff" * 50, "not a protobuf"),
    "nested groups": (b"\x53" * 10_000, "not a protobuf"),
    "cut short": (with_fields()[:-1], "not a protobuf"),
    "too large": (with_fields(_padding=bytes(10_240)), "10,240 bytes"),
    "another's": (record(key=BOB), "not by the name's key"),
    "another pubKey": (field(7, b"\x08\x01\x12\x20" + bytes(32)) + with_fields(), "public key"),
    "expired": (record(lifetime=0), "expired"),
    "another value": (copies(value=b"/ipfs/y") + with_fields(), "differ"),
    "an empty value": (copies(value=b"") + with_fields(), "differ"),
    "another validity": (copies(validity=b"2099-01-01T00:00:00Z") + with_fields(), "differ"),
    "another sequence": (copies(sequence=6) + with_fields(), "differ"),
    "another ttl": (copies(ttl=1) + with_fields(), "differ"),
    "signatureV1 alone": (field(2, b"x") + with_fields(), "differ"),
    "deep": (with_data(b"\x81" * 9000 + b"\0"), "DAG-CBOR"),
    "a huge length": (with_data(b"\x9b" + b"\x7f" * 8), "DAG-CBOR"),
    "a huge string": (with_data(b"\x5b" + b"\x7f" * 8), "DAG-CBOR"),
    "a bignum": (with_fields(Sequence=2**64), "DAG-CBOR"),
    "a regular expression": (with_fields(_note=cbor2.CBORTag(35, "a+")), "DAG-CBOR"),
    "a list": (with_data(b"\x80"), "no Value"),
    "a text value": (with_fields(Value="/ipfs/x"), "no Value"),
    "a true sequence": (with_fields(Sequence=True), "no Sequence"),
    "a negative sequence": (with_fields(Sequence=-1), "negative"),
    "another validity type": (with_fields(ValidityType=1), "ValidityType"),
    "no time zone": (with_fields(Validity=b"2099-01-01T00:00:00"), "RFC 3339"),
    "month 13": (with_fields(Validity=b"2099-13-01T00:00:00Z"), "RFC 3339"),
    "the first year": (with_fields(Validity=b"0001-01-01T00:00:00+23:59"), "expired"),
}


@pytest.mark.parametrize("case", INVALID)
def test_an_invalid_record_is_400_with_its_cause(rig, case):
    encoded, cause = INVALID[case]
    reply = rig.publish(NAME, encoded)
    assert (reply.status, rig.rows()) == (400, (0, 0, 0))
    assert cause in reply.body.decode()


def test_the_last_year(stored):
    assert (
        stored.publish(NAME, with_fields(Validity=b"9999-12-31T23:59:59-23:59", TTL=2**64 - 1)).status == 200
    )
    assert stored.get(f"ipns/{NAME}").status == 200


@pytest.mark.parametrize(("kind", "is_valid"), [("RSA 2048", True), ("RSA 1024", False), ("ECDSA", True)])
def test_a_name_that_is_a_hash_needs_its_key_in_the_record(rig, kind, is_valid):
    if kind == "ECDSA":
        number, key, scheme = 3, ec.generate_private_key(ec.SECP256R1()), [ec.ECDSA(SHA256())]
    else:
        number, key, scheme = (
            0,
            rsa.generate_private_key(65537, int(kind[4:])),
            [padding.PKCS1v15(), SHA256()],
        )
    der = key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    public = field(1, number) + field(2, der)
    name = "b" + base64.b32encode(b"\x01\x72\x12\x20" + sha256(public).digest()).decode().rstrip("=")
    encoded = with_data(cbor2.dumps(DATA), lambda message: key.sign(message, *scheme))
    assert rig.publish(name, encoded).status == rig.publish(NAME, field(7, public) + encoded).status == 400
    assert rig.publish(name, field(7, public) + encoded).status == (200 if is_valid else 400)


@given(mutations(copies() + with_fields()))
def test_a_damaged_record_is_refused_or_says_what_was_signed(encoded):
    try:
        verified = verify_record(NAME, encoded, NOW)
    except InvalidRecord:
        return
    assert (verified.value, verified.sequence) == (b"/ipfs/x", 5)


@given(st.lists(mutations(cbor2.dumps(DATA)) | st.binary(), min_size=10, max_size=10))
def test_whatever_data_its_owner_signs_is_refused_or_can_be_ranked(documents):
    for data in documents:
        try:
            assert len(verify_record(NAME, with_data(data), NOW).precedence) == 17
        except InvalidRecord as error:
            assert error.status == 400
