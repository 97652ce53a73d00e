"""IPNS records: signing one, and deciding whether one is valid."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import cbor2

from routing.ipfs import protobufs
from routing.ipfs.errors import InvalidRecord
from routing.ipfs.identifiers import parse_peer_id
from routing.ipfs.keys import PeerKey, inline_key, is_signed_by, multihash_of

__all__ = ["InvalidRecord", "IpnsRecord", "sign_record", "verify_record"]

MEDIA_TYPE = "application/vnd.ipfs.ipns-record"
MAX_BYTES = 10 * 1024
MAX_DEPTH = 32

_NANOSECONDS = 10**9
_SIGNATURE_PREFIX = b"ipns-signature:"
_END_OF_LIFE = 0
_CID_TAG = 42
_FIELD_TYPES = {"Value": bytes, "Validity": bytes, "ValidityType": int, "Sequence": int, "TTL": int}
_RFC_3339 = re.compile(rb"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[+-]\d\d:\d\d)")


@dataclass(frozen=True, slots=True)
class IpnsRecord:
    value: bytes
    sequence: int
    # A Unix time.
    validity_ns: int
    ttl_ns: int
    # The whole record, as it was signed and sent.
    encoded: bytes

    @property
    def precedence(self) -> bytes:
        """Of two valid records for one name, the one with the greater precedence wins."""
        return self.sequence.to_bytes(8) + self.validity_ns.to_bytes(9)


def sign_record(key: PeerKey, value: str, *, sequence: int, expires: float, ttl: float = 300) -> bytes:
    """A record that points the key's name at ``value``, such as ``/ipfs/CID``, until a Unix time."""
    fields = {
        "Value": value.encode(),
        "Validity": datetime.fromtimestamp(expires, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f000Z").encode(),
        "ValidityType": _END_OF_LIFE,
        "Sequence": sequence,
        "TTL": int(ttl * _NANOSECONDS),
    }
    data = cbor2.dumps(fields, canonical=True)
    entry = protobufs.IpnsEntry(signature_v2=key.sign(_SIGNATURE_PREFIX + data), data=data)
    return bytes(entry.SerializeToString())


def verify_record(name: str, encoded: bytes, now: float) -> IpnsRecord:
    """Raises InvalidRecord, unless the record is the name's own and is valid at the Unix time ``now``."""
    peer = parse_peer_id(name)
    entry = _entry(encoded)
    if not (entry.signature_v2 and entry.data):
        raise InvalidRecord("it lacks signatureV2 or data")
    public_key = entry.public_key or inline_key(peer)
    if not public_key or multihash_of(public_key) != peer:
        raise InvalidRecord("the name's public key is neither in the name nor in pubKey")
    if not is_signed_by(public_key, _SIGNATURE_PREFIX + entry.data, entry.signature_v2):
        raise InvalidRecord("signatureV2 is not by the name's key")
    record = _content(entry, encoded)
    if record.validity_ns <= now * _NANOSECONDS:
        raise InvalidRecord("it has expired")
    return record


def read_verified(encoded: bytes) -> IpnsRecord:
    """The content of a record that has passed `verify_record` before."""
    return _content(_entry(encoded), encoded)


def _entry(encoded: bytes) -> Any:
    if len(encoded) > MAX_BYTES:
        raise InvalidRecord(f"it is larger than the limit of {MAX_BYTES:,} bytes")
    try:
        return protobufs.parse(protobufs.IpnsEntry, encoded)
    except ValueError:
        raise InvalidRecord("it is not a protobuf") from None


def _content(entry: Any, encoded: bytes) -> IpnsRecord:
    fields = _data_fields(entry.data)
    copies = [entry.value, entry.validity, entry.validity_type, entry.sequence, entry.ttl]
    if (entry.HasField("value") or entry.HasField("signature_v1")) and copies != fields:
        raise InvalidRecord("the protobuf's fields differ from the signed data")
    value, validity, validity_type, sequence, ttl = fields
    if validity_type != _END_OF_LIFE:
        raise InvalidRecord("its ValidityType is unknown")
    if sequence < 0 or ttl < 0:
        raise InvalidRecord("its Sequence or TTL is negative")
    return IpnsRecord(value, sequence, _parse_validity(validity), ttl, encoded)


class _DagCborTags(dict[int, Any]):
    """DAG-CBOR has one tag. For others, cbor2 would compile regular expressions and the like."""

    def __missing__(self, tag: int) -> Any:
        def decode(value: object, *context: object) -> object:
            if tag != _CID_TAG:
                raise ValueError("not a DAG-CBOR tag")
            return cbor2.CBORTag(tag, value)

        return decode


def _data_fields(data: bytes) -> list[Any]:
    try:
        document = cbor2.loads(
            data,
            semantic_decoders=_DagCborTags(),
            max_depth=MAX_DEPTH,
            allow_indefinite=False,
            allow_duplicate_keys=False,
        )
    except cbor2.CBORError:
        raise InvalidRecord(f"its data is not DAG-CBOR of at most {MAX_DEPTH} levels") from None
    for name, kind in _FIELD_TYPES.items():
        if not isinstance(document, dict) or type(document.get(name)) is not kind:
            raise InvalidRecord(f"its data has no {name} of the right type")
    return [document[name] for name in _FIELD_TYPES]


def _parse_validity(text: bytes) -> int:
    found = _RFC_3339.fullmatch(text)
    try:
        if found:
            seconds = int(datetime.fromisoformat((found[1] + found[3]).decode()).timestamp())
            return seconds * _NANOSECONDS + int((found[2] or b"")[:9].ljust(9, b"0"))
    except ValueError:
        pass
    raise InvalidRecord("its Validity is not an RFC 3339 time")
