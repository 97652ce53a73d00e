"""One interval's figures, and the records in which they go to disk and to Redis."""

from collections import Counter, defaultdict

import msgspec

from snowflake_broker.messages import NAT_TYPES, PROXY_TYPES
from snowflake_broker.metrics.sketch import Sketch, position

# Beyond this many addresses in an interval, unique counts come from the sketches.
MAX_EXACT_ADDRESSES = 1_000_000

TOTAL = "snowflake-ips-total"
BY_COUNTRY = "snowflake-ips"
ADDRESS_LINES = (
    TOTAL,
    *(f"snowflake-ips-{kind}" for kind in PROXY_TYPES),
    *(f"snowflake-ips-nat-{nat}" for nat in NAT_TYPES),
)
_COUNTS = "counts"


def address_groups(type: str, nat: str) -> int:
    """A bit for each of ADDRESS_LINES in which such a proxy counts."""
    lines = (TOTAL, f"snowflake-ips-{type}", f"snowflake-ips-nat-{nat}")
    return sum(1 << bit for bit, line in enumerate(ADDRESS_LINES) if line in lines)


class Tally:
    """Figures go by the name of their line, followed in a list by a space and the country."""

    def __init__(self, start: int) -> None:
        # In milliseconds since 1970.
        self.start = start
        self.counts: Counter[str] = Counter()
        # Never leaves the process: the groups in which each address, by its hash, has been counted.
        self.seen: dict[int, int] = {}
        self._exact: Counter[str] | None = Counter()
        self._sketches: defaultdict[str, Sketch] = defaultdict(Sketch)
        # Rises with each change, so that only the records that changed need be written.
        self.revision = 1
        self._changed = {_COUNTS: 1}

    def count(self, line: str, more: int) -> None:
        self.counts[line] += more
        self._touch(_COUNTS)

    def add_address(self, address: str, country: str, groups: int) -> bool:
        """Whether there was room to remember it."""
        key = hash(address)
        known = self.seen.get(key, 0)
        lines = [line for bit, line in enumerate(ADDRESS_LINES) if groups & ~known & 1 << bit]
        if not known:
            lines.append(f"{BY_COUNTRY} {country}")
        index, rank = position(address)
        for line in lines:
            if self._sketches[line].add(index, rank):
                self._touch(line)
        if not known and len(self.seen) >= MAX_EXACT_ADDRESSES:
            self._exact = None
            return False
        self.seen[key] = known | groups
        if self._exact is not None:
            self._exact.update(lines)
        return True

    def unique_addresses(self) -> Counter[str]:
        if self._exact is not None:
            return self._exact
        return Counter({line: sketch.estimate() for line, sketch in self._sketches.items()})

    def records(self, after: int = 0) -> dict[str, bytes]:
        """Those that have changed since the revision ``after``."""
        return {
            name: msgspec.json.encode(self.counts) if name == _COUNTS else self._sketches[name].encode()
            for name, revision in self._changed.items()
            if revision > after
        }

    def merge(self, name: str, record: bytes) -> None:
        """Add a record from an earlier run or another instance. Raises ValueError if it is damaged."""
        if name == _COUNTS:
            self.counts.update(msgspec.json.decode(record, type=dict[str, int]))
        else:
            self._sketches[name].merge(record)
            self._exact = None
        self._touch(name)

    def _touch(self, name: str) -> None:
        self._changed[name] = self.revision = self.revision + 1
