"""The parts of oonid, wired together, and the few jobs that need several of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge
from twisted.application.service import Service
from twisted.logger import Logger

from ooniprobe_ctl.consent import Consent, is_on_loopback
from ooniprobe_ctl.countries import country_names
from ooniprobe_ctl.decks.library import DeckLibrary
from ooniprobe_ctl.decks.schedule import Schedule
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.location import Locator
from ooniprobe_ctl.measuring import Station
from ooniprobe_ctl.nettests import Context, INettest
from ooniprobe_ctl.resources import Resources, UpdateFailed
from ooniprobe_ctl.results.store import Result, ResultStore
from ooniprobe_ctl.runs import Runner
from ooniprobe_ctl.uploads import Uploader

_log = Logger()


@dataclass(frozen=True)
class Settings:
    consent: Consent = field(default_factory=Consent)
    quota: int = 2**30
    concurrency: int = 32
    decks_dir: Path | None = None
    inputs_url: str | None = None
    geoip_urls: Sequence[str] = ()
    lookup_urls: Sequence[str] = ()


class Control:
    def __init__(
        self,
        directory: Path,
        settings: Settings,
        context: Context,
        disk: Disk,
        nettests: Mapping[str, INettest],
    ) -> None:
        clock, http = context.reactor, context.helper_http
        self.consent, self.disk, self.nettests = settings.consent, disk, nettests
        self.registry = CollectorRegistry()
        self.store = ResultStore(directory / "results", disk, settings.quota)
        self.resources = Resources(
            directory, http, clock, disk, inputs_url=settings.inputs_url, geoip_urls=settings.geoip_urls
        )
        self.locator = Locator(http, clock, self.resources, settings.lookup_urls)
        (directory / "decks").mkdir(mode=0o700, exist_ok=True)
        folders = [folder for folder in (settings.decks_dir, directory / "decks") if folder]
        self.library = DeckLibrary(folders, nettests, self.resources)
        self._uploader = Uploader(clock, http, disk, self.store, publish=self.consent.publish)
        measured = Counter(
            "oonid_measurements", "Measurements made.", ["nettest", "verdict"], registry=self.registry
        )
        self.runner = Runner(
            clock,
            disk,
            Station(context, self.locator, self.resources),
            self.store,
            self._uploader,
            self.consent,
            concurrency=settings.concurrency,
            on_measured=lambda entry: measured.labels(entry.nettest, entry.verdict).inc(),
        )
        self.schedule = Schedule(directory / "schedule.json", clock, disk, self.library, self.runner)
        # In the order in which they must start.
        self.services: list[Service] = [disk, self._uploader, self.runner]
        self._add_gauges()

    def _add_gauges(self) -> None:
        for name, meaning, read in (
            ("oonid_runs", "Runs under way.", lambda: len(self.runner.active)),
            ("oonid_results_bytes", "The size of the stored results.", lambda: self.store.used),
            ("oonid_quota_bytes", "The most that results may take.", lambda: self.store.quota),
            ("oonid_pending_uploads", "Results that a collector has yet to take.", self._pending_uploads),
        ):
            Gauge(name, meaning, registry=self.registry).set_function(read)

    def _pending_uploads(self) -> int:
        records = (result.record for result in self.store.newest_first())
        return sum(record.awaits_upload and record.status != "running" for record in records)

    async def generate_deck(self, country: str | None) -> str:
        """If the country cannot be detected, which may be the censor's doing, the deck is for any country."""
        if country is None:
            probe = await self.locator.locate(in_lab=is_on_loopback(self.consent.bouncer))
            country = probe.country if probe.country in country_names() else "ZZ"
        try:
            await self.resources.complete_lists(country)
        except UpdateFailed as error:
            _log.warn("The new deck will use the lists that are here already: {error}", error=str(error))
        return await self.disk.write(self.library.generate, country)

    async def update_resources(self, *, geoip: bool, inputs: bool) -> None:
        """The lists are the global one, and those of the decks' countries and the probe's last known one."""
        lists = []
        if inputs:
            seen = (result.record.probe_cc.lower() for result in self.store.newest_first())
            here = next((country for country in seen if country != "zz"), "global")
            lists = list(dict.fromkeys(["global", here, *await self.disk.read(self.library.countries)]))
        await self.resources.update(lists=lists, geoip=geoip)

    async def delete(self, result: Result) -> None:
        self._uploader.abandon(result)
        await self.store.delete(result)
