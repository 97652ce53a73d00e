"""Read records: one line of JSON that serves the draft's clients and its successor's alike."""

from collections.abc import Iterable, Mapping, Sequence
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from routing.ipfs import multiaddr
from routing.ipfs.errors import Malformed
from routing.ipfs.identifiers import parse_peer_id, peer_id_text
from routing.ipfs.messages import MAX_ADDRESSES, Fields, ReadRecord, decode, one_line
from routing.ipfs.multiaddr import Reach

MAX_RECORD_BYTES = 32 * 1024
BITSWAP, TRANSPORT_BITSWAP = "bitswap", "transport-bitswap"
# The draft's name for each transfer protocol, and its successor's.
NEWER_NAMES = {BITSWAP: TRANSPORT_BITSWAP, "filecoin-graphsync-v1": "transport-graphsync-filecoinv1"}
DRAFT_NAMES = {newer: draft for draft, newer in NEWER_NAMES.items()}
# The `Record.kind` of signed announcements.
SIGNED = 0

_OWN_FIELDS = {name.casefold() for name in ReadRecord.__struct_fields__}

summarize = msgspec.json.Decoder(ReadRecord).decode
_fields_of = msgspec.json.Decoder(Fields).decode


class Record(NamedTuple):
    """A key has at most one record for each ``peer`` and ``kind``, and pages follow their order."""

    # The `digest` of the peer id, or of the whole record if it names no peer.
    peer: bytes
    # Keeps a peer's unsigned records, one for each protocol, apart from its signed one.
    kind: int
    body: bytes


def digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=16).digest()


def signed_record(peer: bytes, addresses: Sequence[str], unknown: Fields, least: Reach) -> Record:
    own = {
        "Schema": "peer",
        "Protocol": BITSWAP,
        "Protocols": [TRANSPORT_BITSWAP],
        "ID": peer_id_text(peer),
        "Addrs": [each for each in dict.fromkeys(addresses) if multiaddr.reach_of(each) >= least],
    }
    return Record(digest(peer), SIGNED, _encode(own, unknown))


def foreign_record(raw: bytes | msgspec.Raw, least: Reach) -> Record:
    """A record that we take on trust, from an upstream or the holder of the write token.

    It keeps what it has, less unusable addresses, and gains the other generation's protocol names.
    """
    record = decode(raw, ReadRecord, "a record")
    fields = _fields_of(raw)
    own: dict[str, object] = {name: fields[name] for name in record.__struct_fields__ if name in fields}
    protocol = record.Protocol or next(iter(record.Protocols or ()), "")
    draft_name = DRAFT_NAMES.get(protocol, protocol)
    if protocol:
        own["Protocol"] = draft_name
    if draft_name in NEWER_NAMES and not record.Protocols:
        own["Protocols"] = [NEWER_NAMES[draft_name]]
    if record.Addrs:
        own["Addrs"] = _usable(record.Addrs, least)
    peer = _peer_if_valid(record)
    if peer is not None:
        own["ID"] = peer_id_text(peer)
        if draft_name in NEWER_NAMES and record.Schema in (None, BITSWAP):
            own["Schema"] = "peer"
    body = _encode(own, fields)
    identity = peer or (b"\xff" + record.ID.encode() if record.ID else body)
    return Record(digest(identity), 1 + int.from_bytes(digest(draft_name.encode())[:3]), body)


def _peer_if_valid(record: ReadRecord) -> bytes | None:
    try:
        return parse_peer_id(record.ID or "")
    except Malformed:
        if record.Schema == "peer":
            raise
        return None


def _usable(addresses: Sequence[str], least: Reach) -> list[str]:
    if len(addresses) > MAX_ADDRESSES:
        raise Malformed(f"a record has more than the limit of {MAX_ADDRESSES} addresses")
    return [address for address in addresses if _may_reach(address, least)]


def _may_reach(address: str, least: Reach) -> bool:
    try:
        return multiaddr.reach_of(address) >= least
    except Malformed:
        return True


def _encode(own: Mapping[str, object], unknown: Fields) -> bytes:
    # Go ignores the case of field names, so to boxo an unknown "id" would replace "ID".
    others = {name: value for name, value in unknown.items() if name.casefold() not in _OWN_FIELDS}
    body = one_line({**own, **others})
    if len(body) > MAX_RECORD_BYTES:
        raise Malformed(f"a record is larger than the limit of {MAX_RECORD_BYTES:,} bytes")
    return body


def with_addresses(body: bytes, addresses: Sequence[str]) -> bytes:
    return msgspec.json.encode({**_fields_of(body), "Addrs": addresses})


def merge(bodies: Sequence[bytes]) -> bytes:
    """One peer's records as one, with all their addresses and protocols. Otherwise the first wins."""
    if len(bodies) == 1:
        return bodies[0]
    merged: dict[str, object] = {}
    for body in bodies:
        for name, value in _fields_of(body).items():
            merged.setdefault(name, value)
    records = [summarize(body) for body in bodies]
    if addresses := _union(record.Addrs or () for record in records):
        merged["Addrs"] = addresses[:MAX_ADDRESSES]
    if protocols := _union(record.Protocols or [record.Protocol or ""] for record in records):
        merged["Protocols"] = protocols
    body = msgspec.json.encode(merged)
    return body if len(body) <= MAX_RECORD_BYTES else bodies[0]


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(item for each in lists for item in each if item))
