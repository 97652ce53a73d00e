"""What share of a pool a censor learns, simulated on the distributors' own rotation code.

The censor holds addresses in 1, 16 or 256 different /16 networks, and asks from each of them once a
day. Each figure is the mean over ten rotation keys, and is the same on every run.
"""

from collections.abc import Iterator
from random import Random
from statistics import mean
from typing import NamedTuple

from msgspec.structs import replace

from benchmarks.harness import Figure, Settings
from rdsys.distributors.rotation import Bridge, Rotation, Schedule

DAY = 86_400
MONTH_DAYS = 30
NETWORKS = (1, 16, 256)
KEYS = 10

_MOAT = Schedule(num_bridges_per_request=3, rotation_period_hours=24, num_periods=30)
_HTTPS = Schedule(num_bridges_per_request=2, rotation_period_hours=24, num_periods=2)


class Case(NamedTuple):
    name: str
    schedule: Schedule
    bridges: int
    # Whether each night the bridges that the censor knows are marked as blocked in its country.
    blocks_noticed: bool = False


CASES = (
    Case("moat, 2,000 bridges", _MOAT, 2000),
    Case("moat, 200 bridges", _MOAT, 200),
    Case("https, 2,000 bridges", _HTTPS, 2000),
    Case("https, 200 bridges", _HTTPS, 200),
    Case("https, 2,000 bridges, blocks noticed", _HTTPS, 2000, blocks_noticed=True),
)


def shares_learned(case: Case, networks: int, seed: int) -> list[float]:
    """The share of the pool that the censor knows at the end of each day of a month."""
    random = Random(seed)
    key = random.randbytes(32)
    addresses = [f"{prefix >> 8}.{prefix & 255}.0.1" for prefix in random.sample(range(2**16), networks)]
    pool = {line: Bridge("obfs4", line, line) for line in map(str, range(case.bridges))}
    rotation = Rotation(key, case.schedule, pool.values())
    known: set[str] = set()
    shares = []
    for day in range(MONTH_DAYS):
        replies = (rotation.lines_for("obfs4", address, day * DAY, country="xx") for address in addresses)
        learned = set().union(*replies) - known
        known |= learned
        shares.append(len(known) / case.bridges)
        if case.blocks_noticed and learned:
            pool |= {line: replace(pool[line], blocked_in=frozenset(["xx"])) for line in learned}
            rotation = Rotation(key, case.schedule, pool.values())
    return shares


def percentages(case: Case, networks: int, keys: int = KEYS) -> tuple[float, float]:
    """After a day, and after a month."""
    runs = [shares_learned(case, networks, seed) for seed in range(keys)]
    return 100 * mean(run[0] for run in runs), 100 * mean(run[-1] for run in runs)


def run(settings: Settings) -> Iterator[Figure]:
    for case in CASES:
        for networks in NETWORKS:
            day, month = percentages(case, networks, settings.size(KEYS, 1))
            yield Figure(f"{case.name}: known to {networks} networks after a day", day, "%")
            yield Figure(f"{case.name}: known to {networks} networks after a month", month, "%")
