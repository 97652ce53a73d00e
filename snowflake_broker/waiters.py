"""The requests that a broker holds open. Each is a Deferred that fires with its reply's body."""

from dataclasses import dataclass
from typing import NamedTuple

from twisted.internet.defer import Deferred

from snowflake_broker.bridges import Bridge
from snowflake_broker.messages import Nat
from snowflake_broker.metrics.counters import Event

# The groups of proxies that may serve a client, best first. Those in one group rank as one pool.
Preference = tuple[tuple[str, ...], ...]


class Lane(NamedTuple):
    """A queue of proxies that can serve the same clients."""

    # open, moderate, strict or unknown
    nat_class: str
    # See `snowflake_broker.bridges`.
    reach: str


@dataclass(frozen=True, slots=True, eq=False)
class ProxyKind:
    """All that follows from a poll's version, type, NAT and relay pattern, worked out once."""

    version: str | float
    type: str
    nat: Nat
    pattern: str | None
    pool: str
    # None if it accepts none of our bridges.
    lane: Lane | None
    is_rejected: bool
    wants_bare_offer: bool
    next_poll: int | None
    address_groups: int
    polled: Event
    matched: Event


class WaitingProxy(Deferred[bytes]):
    sid: str
    kind: ProxyKind
    load: int
    # Its place in its lane, which belongs to the store.
    rank: int
    ticket = ""


class WaitingClient(Deferred[bytes]):
    offer: str
    nat: Nat
    bridge: Bridge
    preference: Preference
    method: str
    country: str
    # How many proxies have its offer, or are being looked for.
    offers = 1
    # These belong to the store: the proxies here that have its offer, and its name in Redis.
    sids: tuple[str, ...] = ()
    ticket = ""
