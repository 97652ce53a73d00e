"""Everything that the backend knows, and what each change to it does to the pools.

Only the bridges and links that a change touches are worked out again. The methods that change an
`Inventory` run in a thread, one at a time, and publish nothing: they return an `Update` for that.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import sha1
from itertools import chain
from typing import NamedTuple

from rdsys.assigning import Applicant
from rdsys.authority.reader import Reading
from rdsys.config import BackendConfig
from rdsys.entries import Entry, Rules, Trust
from rdsys.records import AnyRecord, Post
from rdsys.resources import VANILLA, Bridge
from rdsys.restocking import Restock
from rdsys.shelves import Shelf, ShelfDiff, ShelfKey
from rdsys.store import Changes


class Category(NamedTuple):
    type: str
    pool: str
    state: str
    speed: str
    testable: bool
    withheld: bool


@dataclass(frozen=True)
class Stock:
    """The pools at one moment."""

    shelves: Mapping[ShelfKey, Shelf] = field(default_factory=dict)
    counts: Mapping[Category, int] = field(default_factory=dict)
    trust: Trust = field(default_factory=Trust)


class Update(NamedTuple):
    stock: Stock
    diffs: Mapping[ShelfKey, ShelfDiff]


@dataclass(frozen=True)
class Load:
    config: BackendConfig
    reading: Reading
    # Newly learnt pools, by fingerprint.
    pools: Mapping[str, str]


class Inventory:
    def __init__(self, config: BackendConfig) -> None:
        self.config, self.reading = config, Reading()
        self.revision = 0
        self.next_expiry = math.inf
        # These two are by subject: a bridge's fingerprint, or a link's digest.
        self.entries: dict[str, tuple[Entry, ...]] = {}
        self.records: dict[str, tuple[AnyRecord, ...]] = {}
        self.posts_by_owner: Counter[str] = Counter()
        self._by_hash: dict[bytes, str] = {}
        self._pools: dict[str, str] = {}
        # Kept apart from the pools, since a move may be heard of before an older choice comes back.
        self._moves: dict[str, str] = {}
        self._counts: Counter[tuple[str, str, str, str, bool, bool]] = Counter()
        self._shelves: Mapping[ShelfKey, Shelf] = {}
        self._trust = Trust()

    def find(self, fingerprint: str) -> tuple[Entry, ...]:
        """A bridge's entries, by its fingerprint or by the SHA-1 of that."""
        return self.entries.get(self._by_hash.get(bytes.fromhex(fingerprint), fingerprint), ())

    def applicants(self, config: BackendConfig, reading: Reading, *, everyone: bool) -> list[Applicant]:
        """The bridges in a new reading whose pool must be looked up or stored."""
        rules, earlier, applicants = Rules(config, reading), self.reading.listings, []
        for fingerprint, listing in reading.listings.items():
            old = None if everyone or not self._pools.get(fingerprint) else earlier.get(fingerprint)
            settled = old is not None and (old.address, old.request) == (listing.address, listing.request)
            if not settled and rules.refusal(listing) is None:
                types = tuple([way.name for way in listing.transports or ()]) or (VANILLA,)
                applicants.append(Applicant(fingerprint, listing.address, listing.request or "", types))
        return applicants

    def update(self, now: float, changes: Changes | None = None, load: Load | None = None) -> Update:
        touched: dict[str, None] = {}
        for subjects in (
            self._take_changes(changes) if changes else (),
            self._take_load(load) if load else (),
            self._expire(now) if now >= self.next_expiry else (),
        ):
            touched.update(dict.fromkeys(subjects))
        return self._rework(touched)

    def _take_changes(self, changes: Changes) -> list[str]:
        touched = []
        if changes.afresh:
            touched = [*self.records, *self._moves]
            self.records, self._moves, self.posts_by_owner = {}, {}, Counter()
        elif not changes.after <= self.revision < changes.revision:
            return []
        self.revision = changes.revision
        self._moves.update(changes.moves)
        arrived: defaultdict[str, dict[str, AnyRecord]] = defaultdict(dict)
        for record in changes.records:
            arrived[record.subject][record.key] = record
            self.next_expiry = min(self.next_expiry, record.expires)
        for subject, records in arrived.items():
            kept = [record for record in self.records.get(subject, ()) if record.key not in records]
            self._set_records(subject, (*kept, *records.values()))
        return [*touched, *changes.moves, *arrived]

    def _set_records(self, subject: str, records: tuple[AnyRecord, ...]) -> None:
        for step, counted in ((-1, self.records.get(subject, ())), (1, records)):
            for record in counted:
                if isinstance(record, Post):
                    self.posts_by_owner[record.owner] += step
        if records:
            self.records[subject] = records
        else:
            del self.records[subject]

    def _expire(self, now: float) -> list[str]:
        touched, earliest = [], math.inf
        for subject in list(self.records):
            records = self.records[subject]
            live = tuple([record for record in records if record.expires > now])
            for record in live:
                earliest = min(earliest, record.expires)
            if len(live) < len(records):
                self._set_records(subject, live)
                touched.append(subject)
        self.next_expiry = earliest
        return touched

    def _take_load(self, load: Load) -> Iterable[str]:
        old, new, old_config = self.reading, load.reading, self.config
        self.config, self.reading = load.config, new
        self._pools.update(load.pools)
        dropped = [fingerprint for fingerprint in old.listings if fingerprint not in new.listings]
        for fingerprint in dropped:
            self._pools.pop(fingerprint, None)
        if load.config != old_config or new.offer_all != old.offer_all:
            return [*new.listings, *self.entries]
        altered = (key for key, listing in new.listings.items() if old.listings.get(key) is not listing)
        relisted = (
            key
            for before, after in ((old.blocked, new.blocked), (old.allowed, new.allowed))
            for key in chain(before, after)
            if before.get(key) != after.get(key)
        )
        return chain(altered, dropped, load.pools, relisted)

    def _rework(self, subjects: Collection[str]) -> Update:
        rules, before = Rules(self.config, self.reading), {}
        for subject in subjects:
            old, new = self.entries.get(subject, ()), self._entries_of(subject, rules)
            if new != old:
                before[subject] = old
                self._set_entries(subject, old, new)
        counts = {Category(*category): number for category, number in self._counts.items() if number}
        old_trust, trust = self._trust, _trust(counts)
        if trust != old_trust:
            for subject, entries in self.entries.items():
                if any(trust.reason(entry) != old_trust.reason(entry) for entry in entries):
                    before.setdefault(subject, entries)
        restock = Restock(self._shelves)
        for subject, old in before.items():
            restock.replace(old, old_trust, self.entries.get(subject, ()), trust)
        shelves, diffs = restock.finish()
        self._shelves, self._trust = shelves, trust
        return Update(Stock(shelves, counts, trust), diffs)

    def _entries_of(self, subject: str, rules: Rules) -> tuple[Entry, ...]:
        records = self.records.get(subject, ())
        # What the authority says of a bridge hides anything that was posted about it.
        if (listing := self.reading.listings.get(subject)) is not None:
            return rules.of_listing(listing, self._moves.get(subject) or self._pools.get(subject), records)
        return tuple([rules.of_post(record) for record in records if isinstance(record, Post)])

    def _set_entries(self, subject: str, old: tuple[Entry, ...], new: tuple[Entry, ...]) -> None:
        for step, entries in ((-1, old), (1, new)):
            for each in entries:
                withheld = each.withheld is not None
                self._counts[
                    each.resource.type, each.pool, each.state, each.speed, each.testable, withheld
                ] += step
        if new:
            self.entries[subject] = new
        else:
            del self.entries[subject]
        if not (old and new) and isinstance((old or new)[0].resource, Bridge):
            hashed = sha1(bytes.fromhex(subject)).digest()
            if new:
                self._by_hash[hashed] = subject
            else:
                del self._by_hash[hashed]


def _trust(counts: Mapping[Category, int]) -> Trust:
    tested = [(category, number) for category, number in counts.items() if category.testable]
    total = sum(number for _, number in tested)
    functional = sum(number for category, number in tested if category.state == "functional")
    accepted = sum(number for category, number in tested if category.speed == "accepted")
    return Trust(0 < total <= 2 * functional, 0 < total <= 2 * accepted)
