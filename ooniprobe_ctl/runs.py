"""Runs, which belong to a service and so outlive the requests that start them."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, DeferredList, gatherResults
from twisted.internet.defer import TimeoutError as DeferredTimeout
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit.errors import UserError
from ooniprobe_ctl.consent import Consent, Wishes
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.measuring import Session, Station
from ooniprobe_ctl.plans import Plan, Task
from ooniprobe_ctl.results.record import Entry, Kind, Record
from ooniprobe_ctl.results.store import QuotaExceeded, Result, ResultStore
from ooniprobe_ctl.uploads import Uploader

# A run waits this long for its upload, so that a finished one can usually say how that went.
UPLOAD_WAIT_SECONDS = 5
RECENT_FINDINGS = 5

_log = Logger()
_T = TypeVar("_T")


class CannotStart(Exception):
    """A later try may succeed."""


class Run:
    """Stopping cancels only what waits on the network, so nothing is left half written."""

    def __init__(self, plan: Plan, record: Record) -> None:
        self.plan, self.record = plan, record
        self.current_nettest: str = plan.tasks[0].nettest.id
        self.current_input = next(iter(plan.tasks[0].targets), None)
        # The latest measurements that found interference, for whoever watches the progress.
        self.findings: deque[Entry] = deque(maxlen=RECENT_FINDINGS)
        self.stopping = False
        self._waits: set[Deferred[Any]] = set()
        self._watchers: list[Deferred[None]] = []

    async def interruptibly(self, work: Deferred[_T]) -> _T:
        self._waits.add(work)
        try:
            if self.stopping:
                work.cancel()
            return await work
        finally:
            self._waits.discard(work)

    def interrupt(self, warning: str | None = None) -> None:
        if warning and not self.stopping:
            self.record.warnings.append(warning)
        self.stopping = True
        for work in list(self._waits):
            work.cancel()

    def stop(self) -> Deferred[None]:
        """Fires when the run has ended and its record is saved."""
        ended: Deferred[None] = Deferred()
        self._watchers.append(ended)
        self.interrupt()
        return ended

    def announce_end(self) -> None:
        for ended in self._watchers:
            ended.callback(None)


class Runner(Service):
    """One deck at a time, and one run of each nettest beside it."""

    def __init__(
        self,
        clock: IReactorTime,
        disk: Disk,
        station: Station,
        store: ResultStore,
        uploader: Uploader,
        consent: Consent,
        *,
        concurrency: int,
        on_measured: Callable[[Entry], object],
    ) -> None:
        self._clock, self._disk, self._station, self._store = clock, disk, station, store
        self._uploader, self._consent = uploader, consent
        self._concurrency, self._on_measured = concurrency, on_measured
        self.active: dict[tuple[Kind, str], Run] = {}

    @property
    def deck_is_running(self) -> bool:
        return any(kind == "deck" for kind, _ in self.active)

    def is_writing(self, record: Record) -> bool:
        return any(run.record is record for run in self.active.values())

    def stopService(self) -> Deferred[Any]:
        super().stopService()
        return gatherResults([run.stop() for run in list(self.active.values())])

    def start(self, plan: Plan, request: Wishes) -> Deferred[Run]:
        """Fires once the run is on disk. Raises, or fails with, CannotStart. Cancelling does not stop it."""
        if plan.kind == "deck" and self.deck_is_running:
            raise CannotStart("another deck is already running")
        if (plan.kind, plan.subject) in self.active:
            raise CannotStart("this nettest is already running")
        if not self.running:
            raise CannotStart("oonid is stopping")
        result_id, serial = self._store.next_name(self._clock.seconds())
        record = Record(
            id=result_id,
            serial=serial,
            kind=plan.kind,
            subject=plan.subject,
            nettests=plan.nettests,
            arguments=plan.arguments,
            started=self._clock.seconds(),
            planned=plan.size,
            warnings=list(plan.warnings),
            destination=self._consent.destination(request, plan.wishes),
        )
        run = self.active[plan.kind, plan.subject] = Run(plan, record)
        started: Deferred[Run] = Deferred()
        life = Deferred.fromCoroutine(
            self._live(run, self._consent.bouncer_for(request, plan.wishes), started)
        )
        life.addErrback(lambda failure: _log.failure("A run broke", failure))
        life.addBoth(lambda _: self.active.pop((plan.kind, plan.subject)).announce_end())
        return started

    async def _live(self, run: Run, bouncer: str, started: Deferred[Run]) -> None:
        record = run.record
        try:
            result = await self._store.create(record)
        except (QuotaExceeded, OSError) as error:
            started.errback(CannotStart(_trouble(error)))
            return
        started.callback(run)
        _log.info("Started {kind} {subject}", kind=record.kind, subject=record.subject)
        try:
            await self._measure_all(run, result, bouncer)
        except Exception as error:
            _interrupt_for(run, error)
        record.status = "stopped" if run.stopping else "complete"
        record.finished = self._clock.seconds()
        try:
            await result.save()
        except OSError as error:
            _log.error("Result {id} is not marked as ended: {cause}", id=record.id, cause=_trouble(error))
        _log.info(
            "Result {id} is {status}, with {n} measurements",
            id=record.id,
            status=record.status,
            n=record.measured,
        )
        if self.running:
            first_try = self._uploader.send(result).addTimeout(UPLOAD_WAIT_SECONDS, self._clock)
            with suppress(CancelledError, DeferredTimeout):
                await run.interruptibly(first_try)

    async def _measure_all(self, run: Run, result: Result, bouncer: str) -> None:
        plan, record = run.plan, run.record
        opening = Deferred.fromCoroutine(self._station.open_session(plan, bouncer, record.started))
        session = await run.interruptibly(opening)
        record.probe_cc, record.probe_asn = session.probe.country, session.probe.asn
        record.warnings += session.warnings
        for task in plan.tasks:
            if task.inputs_for_country is not None:
                task.inputs = await self._disk.read(task.inputs_for_country, session.probe.country)
            record.warnings += task.warnings()
        record.planned = plan.size
        await result.save()
        for task in plan.tasks:
            if run.stopping:
                return
            run.current_nettest = task.nettest.id
            targets: Iterator[str | None] = iter(task.targets)
            width = max(1, min(self._concurrency, task.nettest.concurrency(session.context)))
            workers = (self._work(run, result, session, task, targets) for _ in range(width))
            await DeferredList([Deferred.fromCoroutine(worker) for worker in workers])

    async def _work(
        self, run: Run, result: Result, session: Session, task: Task, targets: Iterator[str | None]
    ) -> None:
        try:
            for target in targets:
                await run.interruptibly(session.context.turn())
                await self._store.make_room()
                if run.stopping:
                    return
                run.current_input = target
                entry, measurement = await run.interruptibly(
                    Deferred.fromCoroutine(session.measure(task, target))
                )
                await result.append(entry, measurement)
                if entry.verdict in ("blocked", "anomaly"):
                    run.findings.append(entry)
                self._on_measured(entry)
        except Exception as error:
            _interrupt_for(run, error)


def _interrupt_for(run: Run, error: Exception) -> None:
    if isinstance(error, QuotaExceeded | OSError | UserError):
        run.interrupt(f"The run stopped early: {_trouble(error)}.")
    elif not run.stopping:
        _log.failure("A run failed")
        run.interrupt("The run stopped early because of a fault in oonid, which is in its log.")


def _trouble(error: Exception) -> str:
    return f"cannot write to the disk: {error.strerror}" if isinstance(error, OSError) else str(error)
