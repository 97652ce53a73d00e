"""HyperLogLog: how many distinct addresses there were, without the addresses.

The estimator is from Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches" (2017).
"""

import math
import zlib
from hashlib import blake2b

# The standard error is 0.4%. Stored sketches depend on this, and on the hash.
_INDEX_BITS = 16
_REGISTERS = 2**_INDEX_BITS
# Enough for 2**39 addresses. Higher ranks would only say more about the one address that had them.
_RANK_BITS = 24
_TOP_BITS = int.from_bytes(b"\x80" * _REGISTERS)


def position(address: str) -> tuple[int, int]:
    """The register that an address falls in, and its rank there."""
    digest = blake2b(address.encode(), digest_size=(_INDEX_BITS + _RANK_BITS) // 8).digest()
    rest, index = divmod(int.from_bytes(digest), _REGISTERS)
    return index, _RANK_BITS + 1 - rest.bit_length()


class Sketch:
    def __init__(self) -> None:
        self._registers = bytearray(_REGISTERS)
        self._estimate: int | None = 0

    def add(self, index: int, rank: int) -> bool:
        """Whether that changed the sketch."""
        if self._registers[index] >= rank:
            return False
        self._registers[index], self._estimate = rank, None
        return True

    def encode(self) -> bytes:
        return zlib.compress(self._registers, 1)

    def merge(self, encoded: bytes) -> None:
        """Raises ValueError if ``encoded`` is not a sketch."""
        try:
            registers = zlib.decompressobj().decompress(encoded, _REGISTERS + 1)
        except zlib.error:
            registers = b""
        if len(registers) != _REGISTERS or registers.translate(None, bytes(range(_RANK_BITS + 2))):
            raise ValueError("a sketch is damaged")
        # The greater of each pair of bytes, for all pairs at once. No subtraction borrows from a neighbour.
        ours, theirs = int.from_bytes(self._registers), int.from_bytes(registers)
        we_lead = ((ours | _TOP_BITS) - theirs) & _TOP_BITS
        greater = theirs ^ ((ours ^ theirs) & (we_lead - (we_lead >> 7)))
        self._registers, self._estimate = bytearray(greater.to_bytes(_REGISTERS)), None

    def estimate(self) -> int:
        if self._estimate is None:
            used = self._registers.translate(None, b"\0")
            weight = sum(used.count(rank) / 2**rank for rank in range(1, _RANK_BITS + 2))
            empty = _REGISTERS * _sigma(1 - len(used) / _REGISTERS) if used else math.inf
            self._estimate = round(_REGISTERS**2 / (2 * math.log(2)) / (empty + weight))
        return self._estimate


def _sigma(share: float) -> float:
    total, factor = share, 1
    while (term := (share := share * share) * factor) > 1e-12:
        total += term
        factor *= 2
    return total
