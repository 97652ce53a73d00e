"""The CID that IPFS gives a file, under the ``unixfs-v1-2025`` profile."""

from collections.abc import Sequence
from typing import BinaryIO, NamedTuple

from routing.ipfs import multibase
from routing.ipfs.identifiers import DAG_PB, RAW, binary_cid, sha256_multihash

__all__ = ["file_cid"]

CHUNK_BYTES = 2**20
LINKS_PER_NODE = 1024
_FILE = 2


class _Node(NamedTuple):
    cid: bytes
    content_bytes: int
    # The size of this block and all those below it.
    tree_bytes: int


def file_cid(file: BinaryIO) -> str:
    """Reads a buffered file to its end, a chunk at a time."""
    level = [_leaf(chunk) for chunk in iter(lambda: file.read(CHUNK_BYTES), b"")] or [_leaf(b"")]
    while len(level) > 1:
        level = [_parent(level[at : at + LINKS_PER_NODE]) for at in range(0, len(level), LINKS_PER_NODE)]
    return multibase.to_base32(level[0].cid)


def _leaf(chunk: bytes) -> _Node:
    return _Node(binary_cid(RAW, sha256_multihash(chunk)), len(chunk), len(chunk))


def _parent(children: Sequence[_Node]) -> _Node:
    # DAG-PB puts field 2 before field 1, which a protobuf library would not do.
    links = (
        _field(2, _field(1, each.cid) + _field(2, b"") + _field(3, each.tree_bytes)) for each in children
    )
    sizes = [each.content_bytes for each in children]
    unixfs = _field(1, _FILE) + _field(3, sum(sizes)) + b"".join(_field(4, size) for size in sizes)
    block = b"".join(links) + _field(1, unixfs)
    tree_bytes = len(block) + sum(each.tree_bytes for each in children)
    return _Node(binary_cid(DAG_PB, sha256_multihash(block)), sum(sizes), tree_bytes)


def _field(number: int, value: int | bytes) -> bytes:
    if isinstance(value, int):
        return bytes([number << 3]) + _varint(value)
    return bytes([number << 3 | 2]) + _varint(len(value)) + value


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
