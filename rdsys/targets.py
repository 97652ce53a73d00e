"""Lends a few bridges to each probe, and takes its reports. A probe may be a censor."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from hashlib import blake2b
from heapq import nsmallest

from daemonkit.errors import HttpError
from daemonkit.storage import StorageUnavailable
from rdsys import syntax
from rdsys.backend import Backend
from rdsys.entries import WITNESSES, Entry
from rdsys.messages import TargetReport
from rdsys.records import Complaint, Share, Slot, digest
from rdsys.resources import Bridge
from rdsys.shelves import Batch
from rdsys.store import Tables

COMPLAINT_SECONDS = 7 * 86400
# A place in a share is given a new bridge no more often, so knocking bridges out gains a censor little.
REFILL_SECONDS = 30 * 86400
_NEVER = 1e15


class Targets:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def lines_for(self, probe: str, country: str) -> list[str]:
        """The probe's share, which is the same whichever country it names later."""
        backend, country = self._backend, _country(country)
        slots = self._slots(probe)
        lines = self._lines(slots)
        kept = self._kept(slots, backend.clock.seconds())
        if len(kept) < backend.config.probe_share and sum(map(len, self._batches())) > len(lines):
            try:
                await backend.commit(partial(self._fill, probe, country, backend.clock.seconds()))
            except StorageUnavailable:
                if not lines:
                    raise
        return self._lines(self._slots(probe))

    def _slots(self, probe: str) -> Sequence[Slot]:
        key = digest(probe)
        for record in self._backend.inventory.records.get(Share.SUBJECT, ()):
            if record.key == key and isinstance(record, Share):
                return record.slots
        return ()

    def _batches(self) -> list[Batch]:
        """A probe only connects to an address, which says nothing of a transport whose address is a dummy."""
        pools = self._backend.config.probe_pools
        return [
            shelf.working
            for (pool, kind), shelf in self._backend.stock.shelves.items()
            if pool in pools and kind not in syntax.DUMMY_ADDRESS_TYPES
        ]

    def _find(self, slot: Slot) -> Iterator[tuple[Bridge, Entry]]:
        for entry in self._backend.inventory.entries.get(slot.fingerprint, ()):
            if isinstance(entry.resource, Bridge) and digest(entry.resource.line) == slot.line_digest:
                yield entry.resource, entry

    def _lines(self, slots: Sequence[Slot]) -> list[str]:
        config, trust = self._backend.config, self._backend.stock.trust
        return [
            bridge.line
            for slot in slots[: config.probe_share]
            for bridge, entry in self._find(slot)
            if entry.pool in config.probe_pools and not trust.reason(entry)
        ]

    def _kept(self, slots: Sequence[Slot], now: float) -> list[Slot]:
        return [slot for slot in slots if now < slot.filled_at + REFILL_SECONDS or self._lines([slot])]

    def _fill(self, probe: str, country: str, now: float, tables: Tables) -> None:
        stored = tables.records_of([Share.SUBJECT], now).values()
        shares = {share.key: share for share in stored if isinstance(share, Share)}
        own = shares.pop(digest(probe), None) or Share(Share.SUBJECT, digest(probe), _NEVER, country, ())
        kept = self._kept(own.slots, now)
        current = set(map(digest, self._backend.config.probes))
        neighbours = (
            share for share in shares.values() if share.country == own.country and share.key in current
        )
        watchers = Counter(slot.line_digest for share in neighbours for slot in share.slots)
        key = tables.hash_key

        def rank(slot: Slot) -> tuple[int, bytes]:
            # One probe's word is not enough, so a country's probes share lines, with one to spare.
            watching = watchers[slot.line_digest]
            hashed = blake2b(f"{own.country} {slot.line_digest}".encode(), key=key, digest_size=8).digest()
            return 0 if 0 < watching <= WITNESSES else watching + 1, hashed

        held = {slot.line_digest for slot in kept}
        bridges = (each for batch in self._batches() for each in batch.resources if isinstance(each, Bridge))
        free = (Slot(bridge.fingerprint, digest(bridge.line), now) for bridge in bridges)
        wanted = self._backend.config.probe_share - len(kept)
        if added := nsmallest(wanted, (slot for slot in free if slot.line_digest not in held), key=rank):
            tables.put([Share(own.subject, own.key, _NEVER, own.country, (*kept, *added))])

    async def report(self, probe: str, reports: Sequence[TargetReport]) -> None:
        """All or nothing."""
        countries = [_country(report.country) for report in reports]
        now = self._backend.clock.seconds()
        await self._backend.commit(
            partial(self._note, probe, list(zip(reports, countries, strict=True)), now)
        )

    def _note(
        self, probe: str, reports: Sequence[tuple[TargetReport, str]], now: float, tables: Tables
    ) -> None:
        share = tables.records_of([Share.SUBJECT], now).get((Share.SUBJECT, digest(probe)))
        slots = {slot.line_digest: slot for slot in share.slots} if isinstance(share, Share) else {}
        stored = tables.records_of([slot.fingerprint for slot in slots.values()], now)
        news = {}
        for index, (report, country) in enumerate(reports):
            slot = slots.get(digest(" ".join(report.bridge_line.split())))
            if slot is None:
                raise HttpError(403, f"report {index}: the bridge line is not in this probe's share")
            place = slot.fingerprint, f"complaint {slot.line_digest} {country}"
            earlier = stored.get(place)
            probes = earlier.probes if isinstance(earlier, Complaint) else ()
            is_down = any(entry.state == "dysfunctional" for _, entry in self._find(slot))
            if report.reachable and probes:
                probes = ()
            elif not report.reachable and report.control_reachable and not is_down:
                probes = tuple(sorted({*probes, probe}))
            else:
                continue
            stored[place] = news[place] = Complaint(*place, now + COMPLAINT_SECONDS, country, probes)
        tables.put(news.values())


def _country(text: str) -> str:
    try:
        return syntax.parse_country(text)
    except ValueError as error:
        raise HttpError(400, f"country: {error}") from None
