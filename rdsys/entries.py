"""The rules that turn what is known of one bridge or link into resources, each offered or withheld."""

from collections.abc import Iterable, Sequence
from enum import StrEnum

from msgspec import Struct
from msgspec.structs import replace

from rdsys.authority.parsing import Listing
from rdsys.authority.reader import Reading
from rdsys.config import BackendConfig
from rdsys.records import EVERYONE, AnyRecord, Complaint, Post, Result, digest
from rdsys.resources import VANILLA, Bridge, Resource
from rdsys.syntax import DUMMY_ADDRESS_TYPES, is_private

# How many probes must fail to reach a bridge before it counts as blocked.
WITNESSES = 2


class Withheld(StrEnum):
    ASKED_FOR_NONE = "its operator asked for none"
    NO_DESCRIPTOR = "it has no descriptor, so its operator's wish is unknown"
    UNKNOWN_POOL = "its operator asked for a pool that is not in distribution_proportions"
    UNREADABLE = "its transports could not be read"
    UNKNOWN_TYPE = "its type is not in resources"
    PRIVATE = "its address is private"
    NOT_RUNNING = "the authority does not list it as running"
    NO_POOL = "no pool takes its type"
    WRONG_POOL = "its pool does not take its type"
    UNASSIGNED = "its pool cannot be chosen until the database is back"
    FAILED = "it failed its last test"
    SLOW = "its bandwidth ratio is under the threshold"


class Entry(Struct, frozen=True, gc=False):
    resource: Resource
    # "" if it has none, and `EVERYONE` if its type is unpartitioned.
    pool: str
    # For any reason but a test, whose weight depends on how the other bridges fare.
    withheld: Withheld | None
    testable: bool = False
    reach: Result | None = None
    bandwidth: Result | None = None
    slow: bool = False

    @property
    def state(self) -> str:
        return (
            "untested" if self.reach is None else "functional" if self.reach.functional else "dysfunctional"
        )

    @property
    def ratio(self) -> float | None:
        return None if self.bandwidth is None else self.bandwidth.ratio

    @property
    def speed(self) -> str:
        return "untested" if self.ratio is None else "rejected" if self.slow else "accepted"


class Trust(Struct, frozen=True):
    """Which testers to believe. One that passes under half of the bridges may itself be the fault."""

    reach: bool = False
    bandwidth: bool = False

    def reason(self, entry: Entry) -> Withheld | None:
        if entry.withheld:
            return entry.withheld
        if self.reach and entry.reach is not None and not entry.reach.functional:
            return Withheld.FAILED
        return Withheld.SLOW if self.bandwidth and entry.slow else None


class Rules:
    def __init__(self, config: BackendConfig, reading: Reading) -> None:
        self._config, self._reading = config, reading
        self._probes = config.probes.keys()

    def of_listing(
        self, listing: Listing, pool: str | None, records: Sequence[AnyRecord]
    ) -> tuple[Entry, ...]:
        """``pool`` is the stored choice, or None if none could be stored yet."""
        fingerprint, request, flags = listing.fingerprint, listing.request or "", listing.flags
        blocked = self._blocked_in(fingerprint, ()) if self._reading.blocked else ()
        if listing.transports:
            bridges = [
                Bridge(
                    way.name, way.address, way.port, fingerprint, way.arguments, (), request, flags, blocked
                )
                for way in listing.transports
            ]
        else:
            others = listing.or_addresses
            if others and not self._config.allow_private_addresses:
                others = tuple(other for other in others if not is_private(other[0]))
            address, port = listing.address, listing.port
            bridges = [Bridge(VANILLA, address, port, fingerprint, "", others, request, flags, blocked)]
        refusal = self.refusal(listing)
        entries = []
        for bridge in bridges:
            flaw = self._flaw(bridge, listing)
            place, misfit = ("", refusal) if refusal else self._place(bridge.type, request or pool)
            entry = Entry(bridge, place, refusal or flaw or misfit, flaw is None)
            entries.append(self._with_news(entry, bridge, records) if records and flaw is None else entry)
        return tuple(entries)

    def refusal(self, listing: Listing) -> Withheld | None:
        """Why the whole bridge may join no pool."""
        request = listing.request
        if request == "" or request in self._config.distribution_proportions:
            return None
        if request is None:
            return Withheld.NO_DESCRIPTOR
        return Withheld.ASKED_FOR_NONE if request == "none" else Withheld.UNKNOWN_POOL

    def _flaw(self, bridge: Bridge, listing: Listing) -> Withheld | None:
        if listing.transports is None:
            return Withheld.UNREADABLE
        if bridge.type not in self._config.resources:
            return Withheld.UNKNOWN_TYPE
        if has_private_address(bridge, self._config):
            return Withheld.PRIVATE
        return None if listing.flags.running or self._reading.offer_all else Withheld.NOT_RUNNING

    def _place(self, kind: str, pool: str | None) -> tuple[str, Withheld | None]:
        rule = self._config.resources.get(kind)
        if rule is None:
            return pool or "", Withheld.UNKNOWN_TYPE
        if rule.unpartitioned:
            return EVERYONE, None
        if not pool or pool == EVERYONE:
            return "", Withheld.UNASSIGNED if pool is None else Withheld.NO_POOL
        return pool, None if rule.admits(pool) else Withheld.WRONG_POOL

    def _with_news(self, entry: Entry, bridge: Bridge, records: Sequence[AnyRecord]) -> Entry:
        config, line = self._config, digest(bridge.line)
        results = {record.key: record for record in records if isinstance(record, Result)}
        reach = results.get(f"reach {line}") if config.bridgestrap_endpoint or config.tor_tester else None
        bandwidth = results.get(f"bandwidth {line}") if config.onbasca_endpoint else None
        if reach is not None:
            complaints = (
                record.country
                for record in records
                if reach.functional
                and isinstance(record, Complaint)
                and record.key == f"complaint {line} {record.country}"
                and len(self._probes & record.probes) >= WITNESSES
            )
            blocked = self._blocked_in(bridge.fingerprint, complaints)
            bridge = replace(bridge, blocked_in=blocked, last_passed=reach.last_passed)
        ratio = None if bandwidth is None else bandwidth.ratio
        slow = ratio is not None and ratio < config.bandwidth_ratio_threshold
        return replace(entry, resource=bridge, reach=reach, bandwidth=bandwidth, slow=slow)

    def _blocked_in(self, fingerprint: str, more: Iterable[str]) -> tuple[str, ...]:
        countries = {*more, *self._reading.blocked.get(fingerprint, ())}
        return tuple(sorted(countries.difference(self._reading.allowed.get(fingerprint, ()))))

    def of_post(self, post: Post) -> Entry:
        resource = post.resource
        if isinstance(resource, Bridge):
            resource = replace(resource, blocked_in=self._blocked_in(post.subject, resource.blocked_in))
            if resource.distribution == "none":
                return Entry(resource, "", Withheld.ASKED_FOR_NONE)
        pool, misfit = self._place(resource.type, post.pool)
        # The type has become unpartitioned since a distributor posted this for itself.
        if pool == EVERYONE and post.owner != EVERYONE:
            return Entry(resource, "", Withheld.WRONG_POOL)
        return Entry(resource, pool, misfit)


def has_private_address(bridge: Bridge, config: BackendConfig) -> bool:
    return (
        is_private(bridge.address)
        and not config.allow_private_addresses
        and bridge.type not in DUMMY_ADDRESS_TYPES
    )
