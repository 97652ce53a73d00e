"""Which bridges a requester gets, chosen so that a censor learns a pool slowly.

A keyed hash puts each bridge in one group and at one place on a ring. One group is on offer in each
period, and a requester's network picks its neighbours on that group's ring.
"""

import socket
from bisect import bisect_left
from collections.abc import Iterable
from hashlib import blake2b
from typing import Annotated, Literal, NamedTuple

import msgspec

__all__ = ["Bridge", "Rotation", "Schedule"]

IpVersion = Literal[4, 6]


class Schedule(msgspec.Struct, frozen=True, kw_only=True):
    """With 0 for the hours or the periods, as in the Go distributors, nothing rotates."""

    num_bridges_per_request: Annotated[int, msgspec.Meta(ge=1, le=100)] = 3
    rotation_period_hours: Annotated[float, msgspec.Meta(ge=0, le=100_000)] = 24
    num_periods: Annotated[int, msgspec.Meta(ge=0, le=10_000)] = 30

    @property
    def groups(self) -> int:
        return max(self.num_periods, 1) if self.rotation_period_hours else 1

    def group_at(self, now: float) -> int:
        # No period is shorter than a second, so that the quotient stays finite.
        return int(now // max(self.rotation_period_hours * 3600, 1)) % self.groups


class Bridge(msgspec.Struct, frozen=True, omit_defaults=True):
    """One way to reach a bridge."""

    transport: str
    fingerprint: str
    line: str
    # Of the address in the line. None if that address is a dummy, which suits everyone.
    ip_version: IpVersion | None = None
    # A vanilla bridge may have a second address.
    ipv6_line: str | None = None
    blocked_in: frozenset[str] = frozenset()

    def line_for(self, ip_version: IpVersion | None) -> str | None:
        if ip_version is None or self.ip_version in (None, ip_version):
            return self.line
        return self.ipv6_line if ip_version == 6 else None


class _Ring(NamedTuple):
    places: list[int]
    lines: list[str]


class Rotation:
    """A fixed set of bridges. Any two with the same key, schedule and bridges give the same answers."""

    def __init__(self, key: bytes, schedule: Schedule, bridges: Iterable[Bridge]) -> None:
        self._key = blake2b(key, digest_size=32).digest()
        self._schedule = schedule
        self._groups: dict[str, dict[int, list[tuple[int, Bridge]]]] = {}
        self._blocking_countries: set[str] = set()
        for bridge in bridges:
            # By fingerprint, so that a new port or another transport does not expose it to new networks.
            name = (bridge.fingerprint or bridge.line).encode()
            group, place = divmod(self._hash(b"bridge", name, size=16), 2**64)
            groups = self._groups.setdefault(bridge.transport, {})
            groups.setdefault(group % schedule.groups, []).append((place, bridge))
            self._blocking_countries |= bridge.blocked_in
        self._current_group = 0
        self._rings: dict[tuple[str, str | None, IpVersion | None], _Ring] = {}

    def counts(self) -> dict[str, int]:
        """How many bridges there are of each transport."""
        return {transport: sum(map(len, groups.values())) for transport, groups in self._groups.items()}

    def lines_for(
        self,
        transport: str,
        address: str | None,
        now: float,
        *,
        country: str | None = None,
        ip_version: IpVersion | None = None,
    ) -> list[str]:
        """The lines for a requester's IP address. All who have no address count as one network."""
        if transport not in self._groups:
            return []
        places, lines = self._ring(transport, now, country, ip_version)
        first = bisect_left(places, self._hash(b"network", _network(address)))
        count = min(self._schedule.num_bridges_per_request, len(lines))
        return [lines[(first + step) % len(lines)] for step in range(count)]

    def _ring(self, transport: str, now: float, country: str | None, ip_version: IpVersion | None) -> _Ring:
        """Rings are filtered ahead, so a request costs the same however much of the pool is blocked."""
        group = self._schedule.group_at(now)
        if group != self._current_group:
            self._current_group = group
            self._rings.clear()
        audience = (transport, country if country in self._blocking_countries else None, ip_version)
        if audience not in self._rings:
            self._rings[audience] = self._make_ring(*audience)
        return self._rings[audience]

    def _make_ring(self, transport: str, country: str | None, ip_version: IpVersion | None) -> _Ring:
        groups = self._groups[transport]
        members: list[tuple[int, str]] = []
        for group in sorted(groups, key=lambda group: (group - self._current_group) % self._schedule.groups):
            lacking = self._schedule.num_bridges_per_request - len(members)
            if lacking <= 0:
                break
            usable = sorted(
                (place, line)
                for place, bridge in groups[group]
                if country not in bridge.blocked_in and (line := bridge.line_for(ip_version))
            )
            # A group too small for one reply borrows just what it lacks, and the same for every network.
            members += usable if group == self._current_group else usable[:lacking]
        members.sort()
        return _Ring([place for place, _ in members], [line for _, line in members])

    def _hash(self, purpose: bytes, data: bytes, size: int = 8) -> int:
        return int.from_bytes(blake2b(data, key=self._key, person=purpose, digest_size=size).digest())


def _network(address: str | None) -> bytes:
    """The /16 of an IPv4 address, or the /32 of an IPv6 one."""
    if address is None:
        return b""
    if ":" in address:
        return socket.inet_pton(socket.AF_INET6, address.partition("%")[0])[:4]
    return socket.inet_pton(socket.AF_INET, address)[:2]
