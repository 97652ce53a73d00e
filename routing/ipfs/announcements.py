"""Write records: signing one, and checking one to learn what it announces."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256

from msgspec import Raw, json

from routing.ipfs import multibase
from routing.ipfs.errors import BadSignature, Malformed
from routing.ipfs.identifiers import parse_cid, parse_peer_id
from routing.ipfs.keys import PeerKey, inline_key, is_signed_by
from routing.ipfs.messages import Fields, Payload, WriteRecord, WriteResult, decode, decode_document
from routing.ipfs.multiaddr import Reach
from routing.ipfs.records import BITSWAP, TRANSPORT_BITSWAP, Record, digest, foreign_record, signed_record

_HOUR_MS = 3_600_000
DEFAULT_TTL_MS = 24 * _HOUR_MS
MAX_TTL_MS = 48 * _HOUR_MS
MAX_SKEW_MS = _HOUR_MS // 2
# As a time this is in 2001, and as a duration it is 31 years.
_SMALLEST_DEADLINE_MS = 10**12
_NS_PER_MS = 10**6
_MAX_SIGNATURE_LENGTH = 1024


@dataclass(frozen=True, slots=True)
class Announcement:
    """Times are Unix milliseconds."""

    keys: Sequence[bytes]
    record: Record
    timestamp: int
    # Tells a repeated announcement from another with the same timestamp.
    tag: int
    expires: int
    # Until this time an expired record is remembered, so that a replay cannot revive it.
    forget: int


@dataclass(frozen=True, slots=True)
class WriteContext:
    now: int
    # The request's own Keys, which no signature covers.
    keys: Sequence[bytes]
    has_token: bool
    least_reach: Reach


def sign(
    key: PeerKey, cids: Sequence[str], addresses: Sequence[str], timestamp: int, ttl: int, *, draft: bool
) -> Raw:
    """``ttl`` is in milliseconds for the draft's form, and in nanoseconds for boxo's."""
    payload = json.encode(Payload(key.peer_id, timestamp, list(cids), ttl, list(addresses)))
    signature = multibase.to_base64(key.sign(sha256(payload).digest()))
    if draft:
        return Raw(json.encode(WriteRecord(BITSWAP, None, signature, Raw(json.encode(payload.decode())))))
    return Raw(json.encode(WriteRecord(TRANSPORT_BITSWAP, BITSWAP, signature, Raw(payload))))


def distinct_keys(cids: Sequence[str] | None) -> list[bytes]:
    return list(dict.fromkeys(map(parse_cid, cids or ())))


def check(raw: Raw, context: WriteContext) -> tuple[Announcement | None, WriteResult]:
    """One write record's announcement and result. Whatever must fail the whole request is raised."""
    record = decode(raw, WriteRecord, "a provider record")
    if record.Protocol in (BITSWAP, TRANSPORT_BITSWAP) or record.Schema == BITSWAP:
        return _signed(raw, record, context)
    if not record.Protocol and record.Schema != "peer":
        raise Malformed("a provider record has no Protocol")
    return _unsigned(raw, record, context)


def _signed(raw: Raw, record: WriteRecord, context: WriteContext) -> tuple[Announcement, WriteResult]:
    if not record.Signature:
        raise BadSignature("a bitswap record must have a Signature")
    signed = bytes(record.Payload)
    is_draft = signed.startswith(b'"')
    if is_draft:
        signed = decode(signed, str, "a Payload").encode()
    payload = decode_document(signed, Payload, "a Payload")
    peer = parse_peer_id(payload.ID)
    message = sha256(signed).digest()
    _check_signature(peer, message, record.Signature)
    if abs(payload.Timestamp - context.now) > MAX_SKEW_MS:
        raise Malformed(
            f"a Timestamp must be within {MAX_SKEW_MS // 60_000} minutes of now, "
            f"which here is {context.now} in Unix milliseconds"
        )
    unknown = _unknown(raw, WriteRecord.__struct_fields__) | _unknown(signed, Payload.__struct_fields__)
    ttl, result = (_grant_to_draft if is_draft else _grant_to_boxo)(payload.AdvisoryTTL or 0, context.now)
    announcement = Announcement(
        keys=distinct_keys(payload.Keys),
        record=signed_record(peer, payload.Addrs or (), unknown, context.least_reach),
        timestamp=payload.Timestamp,
        tag=_tag(message),
        expires=context.now + ttl,
        forget=max(context.now + ttl, payload.Timestamp + MAX_SKEW_MS + 1),
    )
    return announcement, result


def _check_signature(peer: bytes, message: bytes, signature: str) -> None:
    public_key = inline_key(peer)
    if public_key is None:
        raise BadSignature("the peer id holds only a hash of its key, so its signature cannot be checked")
    try:
        decoded = multibase.decode(signature) if len(signature) <= _MAX_SIGNATURE_LENGTH else b""
    except ValueError:
        raise BadSignature("the Signature is not multibase") from None
    if not is_signed_by(public_key, message, decoded):
        raise BadSignature("the Signature is not that peer's signature of the Payload")


def _unknown(raw: bytes | Raw, known: Sequence[str]) -> Fields:
    return {name: value for name, value in decode(raw, Fields, "a record").items() if name not in known}


def _tag(hashed: bytes) -> int:
    return int.from_bytes(hashed[:4], signed=True)


def _grant_to_draft(asked: int, now: int) -> tuple[int, WriteResult]:
    if asked < _SMALLEST_DEADLINE_MS:
        ttl = min(asked or DEFAULT_TTL_MS, MAX_TTL_MS)
        return ttl, WriteResult(AdvisoryTTL=ttl)
    if asked <= now:
        raise Malformed("the AdvisoryTTL is a deadline that has passed")
    ttl = min(asked - now, MAX_TTL_MS)
    return ttl, WriteResult(AdvisoryTTL=now + ttl)


def _grant_to_boxo(asked_ns: int, now: int) -> tuple[int, WriteResult]:
    ttl = min(-(-asked_ns // _NS_PER_MS) or DEFAULT_TTL_MS, MAX_TTL_MS)
    return ttl, WriteResult(Schema=BITSWAP, Protocol=TRANSPORT_BITSWAP, AdvisoryTTL=ttl * _NS_PER_MS)


def _unsigned(
    raw: Raw, record: WriteRecord, context: WriteContext
) -> tuple[Announcement | None, WriteResult]:
    if not context.has_token:
        error = "a record without a signature scheme is stored only with the router's write token"
        return None, WriteResult(Protocol=record.Protocol, Error=error)
    if not context.keys:
        return None, WriteResult(Protocol=record.Protocol, Error="the request has no Keys")
    stored = foreign_record(raw, context.least_reach)
    expires = context.now + DEFAULT_TTL_MS
    announcement = Announcement(
        context.keys, stored, context.now, _tag(digest(stored.body)), expires, expires
    )
    return announcement, WriteResult(Protocol=record.Protocol, AdvisoryTTL=DEFAULT_TTL_MS)
