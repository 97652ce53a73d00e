"""Choosing a bridge's pool, once. A bridge that changed pools could be found twice."""

from bisect import bisect_right
from collections.abc import Sequence
from hashlib import blake2b
from itertools import accumulate
from typing import NamedTuple

from rdsys.config import BackendConfig
from rdsys.store import Tables


class Applicant(NamedTuple):
    fingerprint: str
    address: str
    # A pool's name, or "" for any.
    request: str
    types: tuple[str, ...]


class Assigner:
    def __init__(self, config: BackendConfig) -> None:
        self._config = config
        self._pools = {name: name for name in config.distribution_proportions}
        self._weights: dict[tuple[str, ...], tuple[list[str], list[int]]] = {}

    def assign(self, tables: Tables, applicants: Sequence[Applicant]) -> dict[str, str]:
        """Each fingerprint's pool, now stored, or "" if there is none that it could join.

        The operator's request comes first, then the fingerprint's earlier pool, then its address's.
        """
        stored = tables.pools_of([identifier for applicant in applicants for identifier in applicant[:2]])
        current, open_pools, assigned = dict(stored), self._pools, {}
        # Those with a request go first, so that their neighbours follow them.
        for fingerprint, address, request, types in sorted(applicants, key=lambda each: not each.request):
            own, neighbours = open_pools.get(current.get(fingerprint, "")), current.get(address, "")
            pool = request or own or open_pools.get(neighbours) or self.draw(tables, fingerprint, types)
            assigned[fingerprint] = pool
            if pool:
                current[fingerprint] = pool
                if pool != own or neighbours not in open_pools:
                    current[address] = pool
        tables.remember_pools({key: pool for key, pool in current.items() if key not in stored})
        tables.change_pools({key: current[key] for key, pool in stored.items() if current[key] != pool})
        return assigned

    def recall(self, tables: Tables, applicants: Sequence[Applicant]) -> dict[str, str]:
        """The pools that are stored already, for when nothing can be written."""
        stored = tables.pools_of([applicant.fingerprint for applicant in applicants])
        return {fingerprint: self._pools[pool] for fingerprint, pool in stored.items() if pool in self._pools}

    def draw(self, tables: Tables, identifier: str, types: tuple[str, ...]) -> str:
        """A pool by keyed hash, so that nobody can make a bridge that lands where they like."""
        if types not in self._weights:
            self._weights[types] = self._cumulative_weights(types)
        pools, bounds = self._weights[types]
        if not pools:
            return ""
        hashed = blake2b(identifier.encode(), key=tables.hash_key, digest_size=8).digest()
        return pools[bisect_right(bounds, int.from_bytes(hashed) % bounds[-1])]

    def _cumulative_weights(self, types: tuple[str, ...]) -> tuple[list[str], list[int]]:
        proportions, resources = self._config.distribution_proportions, self._config.resources
        rules = [resources[name] for name in types if name in resources and not resources[name].unpartitioned]
        growing = sorted(pool for pool, weight in proportions.items() if weight)
        fitting = [pool for pool in growing if all(rule.admits(pool) for rule in rules)]
        pools = fitting or [pool for pool in growing if any(rule.admits(pool) for rule in rules)]
        return pools, list(accumulate(proportions[pool] for pool in pools))
