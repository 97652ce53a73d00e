"""CIDs and peer ids. Inside the router each is its multihash, so every spelling is the same key."""

from hashlib import sha256

from daemonkit.errors import quoted
from routing.ipfs import multibase
from routing.ipfs.errors import Malformed

MAX_DIGEST_BYTES = 128
# The longest CID, in base 2.
MAX_TEXT_LENGTH = 1200
IDENTITY, SHA2_256 = 0x00, 0x12
RAW, DAG_PB, LIBP2P_KEY = 0x55, 0x70, 0x72

_SHA2_256_PREFIX = bytes([SHA2_256, 32])


def sha256_multihash(data: bytes) -> bytes:
    return _SHA2_256_PREFIX + sha256(data).digest()


def binary_cid(codec: int, multihash: bytes) -> bytes:
    """For the codecs above, whose codes take one byte."""
    return bytes([1, codec]) + multihash


def parse_cid(text: str) -> bytes:
    """The multihash of a CID of either version, in any base and codec."""
    try:
        if text[:2] == "Qm" and len(text) == 46:
            return _checked(_decode("z" + text))
        data = _decode(text)
        if len(data) == 36 and data[2:4] == _SHA2_256_PREFIX and data[0] == 1 and data[1] < 0x80:
            return data[2:]
        return _split_cid(data)[1]
    except ValueError:
        raise Malformed(f"{quoted(text)} is not a CID") from None


def parse_peer_id(text: str) -> bytes:
    """The multihash of a peer id or IPNS name, written in base58 or as a ``libp2p-key`` CID."""
    try:
        if text.startswith(("1", "Qm")):
            codec, multihash = LIBP2P_KEY, _checked(_decode("z" + text))
        else:
            codec, multihash = _split_cid(_decode(text))
        if codec == LIBP2P_KEY and (multihash[0] == IDENTITY or multihash[:2] == _SHA2_256_PREFIX):
            return multihash
    except ValueError:
        pass
    raise Malformed(f"{quoted(text)} is not a peer id")


def peer_id_text(multihash: bytes) -> str:
    """In base58, the only form that Helia reads in a record."""
    return multibase.to_base58(multihash)[1:]


def ipns_name_text(multihash: bytes) -> str:
    return multibase.to_base36(binary_cid(LIBP2P_KEY, multihash))


def commonly_spelled(text: str) -> str:
    """A valid CID or peer id, in a base that every router reads."""
    return text if text.startswith(("1", "Qm")) else multibase.to_base32(_decode(text))


def _decode(text: str) -> bytes:
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError("too long")
    return multibase.decode(text)


def _split_cid(data: bytes) -> tuple[int, bytes]:
    if data[:1] != b"\x01":
        raise ValueError("unknown version")
    codec, multihash = _split_varint(data[1:])
    return codec, _checked(multihash)


def _checked(multihash: bytes) -> bytes:
    _, rest = _split_varint(multihash)
    length, digest = _split_varint(rest)
    if length != len(digest) or length > MAX_DIGEST_BYTES:
        raise ValueError("wrong length")
    return multihash


def _split_varint(data: bytes) -> tuple[int, bytes]:
    number = 0
    for index, byte in enumerate(data[:9]):
        number |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            # A final zero would give one number a second spelling.
            if byte or not index:
                return number, data[index + 1 :]
            break
    raise ValueError("bad varint")
