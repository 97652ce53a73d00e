"""CIDs, addresses and write records, put together as the specification says and not by the router's code."""

import base64
import json
from hashlib import sha256

from routing.ipfs import PeerKey

NOW = 1_800_000_000
HOUR = 3600
IPNS = "application/vnd.ipfs.ipns-record"
NDJSON = "application/x-ndjson"
TCP = "/ip4/192.0.2.1/tcp/4001"
QUIC = "/ip4/192.0.2.1/udp/4001/quic"
WSS = "/dns4/node.example.org/tcp/443/tls/ws"
GRAPHSYNC = {"Protocol": "filecoin-graphsync-v1", "PieceCID": "baga6ea4sea", "VerifiedDeal": True}


def cid(content):
    binary = b"\x01\x55\x12\x20" + sha256(str(content).encode()).digest()
    return "b" + base64.b32encode(binary).decode().rstrip("=").lower()


CID = cid("sample")


def peer_key(number):
    """The same key each time, so that records come in the same order in every run."""
    secret = sha256(b"peer %d" % number).digest()
    return PeerKey.from_text(base64.b64encode(b"\x08\x02\x12\x20" + secret).decode())


def signature(key, payload):
    return "m" + base64.b64encode(key.sign(sha256(payload.encode()).digest())).decode().rstrip("=")


def draft_record(key, payload):
    """``payload`` is JSON text."""
    return {"Protocol": "bitswap", "Signature": signature(key, payload), "Payload": payload}


def signed(key, now, form="draft", **fields):
    """A write record. boxo's stays valid when json.dumps encodes it again."""
    payload = {"Keys": [CID], "Timestamp": round(now * 1000), "ID": key.peer_id, "Addrs": [TCP], **fields}
    record = draft_record(key, json.dumps(payload))
    if form == "boxo":
        record |= {"Schema": "bitswap", "Protocol": "transport-bitswap", "Payload": payload}
    return record


def read_record(key, addresses=(TCP,), **fields):
    protocols = {"Schema": "peer", "Protocol": "bitswap", "Protocols": ["transport-bitswap"]}
    return {**protocols, "ID": key.peer_id, "Addrs": list(addresses), **fields}


def ids(records):
    return sorted(record["ID"] for record in records)
