"""How often one address may poll."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path

from daemonkit.textfile import FileError, read_json, trim

POOLS = ("open", "moderate", "strict")
MAX_INTERVAL_MS = 86_400_000
# For each pool. Beyond it, the addresses that have waited longest may poll early.
MAX_ADDRESSES = 500_000


class Pacer:
    """Each pool paces an address on its own, counting from the last poll that it let in."""

    def __init__(self, intervals: Mapping[str, int], now: Callable[[], float]) -> None:
        self.intervals = intervals
        self._now = now
        self._admitted: dict[str, OrderedDict[int, float]] = {pool: OrderedDict() for pool in POOLS}

    def admit(self, pool: str, address: str) -> int:
        """0 if the address may poll now, and otherwise the milliseconds that it has yet to wait."""
        admitted, now, interval = self._admitted[pool], self._now() * 1000, self.intervals[pool]
        while admitted and (next(iter(admitted.values())) + interval <= now or len(admitted) > MAX_ADDRESSES):
            admitted.popitem(last=False)
        key = hash(address)
        if key in admitted:
            return math.ceil(admitted[key] + interval - now)
        admitted[key] = now
        return 0


def read_intervals(path: Path) -> dict[str, int]:
    """Milliseconds by pool. As in Go, a pool that the file leaves out is not paced. Raises FileError."""
    document = read_json(path)
    pools = {f"{pool}_poll_interval": pool for pool in POOLS}
    fields = (
        {trim(key).lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    )
    if not fields or fields.keys() - pools.keys():
        raise FileError(path, f"expected an object with only the keys {', '.join(pools)}")
    for key, value in fields.items():
        if type(value) not in (int, float) or not 0 <= value <= MAX_INTERVAL_MS:
            raise FileError(path, f"{key} must be a number of milliseconds from 0 to {MAX_INTERVAL_MS:,}")
    return {pool: round(fields.get(key, 0)) for key, pool in pools.items()}
