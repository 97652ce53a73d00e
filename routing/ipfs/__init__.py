"""An IPFS delegated router, and a client for any such router."""

from routing.ipfs.client import RouterError, RoutingClient
from routing.ipfs.ipns import InvalidRecord, IpnsRecord, sign_record, verify_record
from routing.ipfs.keys import PeerKey
from routing.ipfs.unixfs import file_cid

__all__ = [
    "InvalidRecord",
    "IpnsRecord",
    "PeerKey",
    "RouterError",
    "RoutingClient",
    "file_cid",
    "sign_record",
    "verify_record",
]
