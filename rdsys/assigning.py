"""Choosing a bridge's pool, once. A bridge that changed pools could be found twice."""

from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple

from rdsys.config import BackendConfig
from rdsys.store import Tables, batches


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
        self._weights: dict[tuple[str, ...], list[tuple[str, int]]] = {}

    def assign(self, tables: Tables, applicants: Sequence[Applicant]) -> dict[str, str]:
        """Each fingerprint's pool, now stored, or "" if there is none that it could join.

        The operator's request comes first, then the fingerprint's earlier pool, then its address's.
        """
        assigned: dict[str, str] = {}
        # Those with a request go first, so that their neighbours follow them.
        ordered = [each for each in applicants if each.request] + [
            each for each in applicants if not each.request
        ]
        for batch in batches(ordered):
            self._assign_batch(tables, batch, assigned)
        return assigned

    def _assign_batch(self, tables: Tables, batch: Sequence[Applicant], assigned: dict[str, str]) -> None:
        stored = tables.pools_of([identifier for applicant in batch for identifier in applicant[:2]])
        current, open_pools = dict(stored), self._pools
        for fingerprint, address, request, types in batch:
            own, neighbours = open_pools.get(current.get(fingerprint, "")), current.get(address, "")
            pool = request or own or open_pools.get(neighbours) or self.draw(tables, fingerprint, types)
            assigned[fingerprint] = pool
            if pool:
                current[fingerprint] = pool
                if pool != own or neighbours not in open_pools:
                    current[address] = pool
        tables.remember_pools({key: pool for key, pool in current.items() if key not in stored})
        tables.change_pools({key: current[key] for key, pool in stored.items() if current[key] != pool})

    def recall(self, tables: Tables, applicants: Sequence[Applicant]) -> dict[str, str]:
        """The pools that are stored already, for when nothing can be written."""
        stored = tables.pools_of([applicant.fingerprint for applicant in applicants])
        return {fingerprint: self._pools[pool] for fingerprint, pool in stored.items() if pool in self._pools}

    def draw(self, tables: Tables, identifier: str, types: tuple[str, ...]) -> str:
        """A pool by keyed hash, so that nobody can make a bridge that lands where they like."""
        if types not in self._weights:
            self._weights[types] = self._cumulative_weights(types)
        if not (weights := self._weights[types]):
            return ""
        hashed = blake2b(identifier.encode(), key=tables.hash_key, digest_size=8).digest()
        point = int.from_bytes(hashed) % weights[-1][1]
        return next(pool for pool, bound in weights if point < bound)

    def _cumulative_weights(self, types: tuple[str, ...]) -> list[tuple[str, int]]:
        proportions, resources = self._config.distribution_proportions, self._config.resources
        rules = [resources[name] for name in types if name in resources and not resources[name].unpartitioned]
        growing = sorted(pool for pool, weight in proportions.items() if weight)
        fitting = [pool for pool in growing if all(rule.admits(pool) for rule in rules)]
        weights, total = [], 0
        for pool in fitting or [pool for pool in growing if any(rule.admits(pool) for rule in rules)]:
            weights.append((pool, total := total + proportions[pool]))
        return weights
