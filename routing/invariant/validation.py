"""Checking in the background that registered servers still answer with their id."""

from contextlib import suppress

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit.periodic import Periodic
from daemonkit.storage import StorageUnavailable
from routing.invariant.metrics import Metrics
from routing.invariant.probing import ONION_TIMEOUT_SECONDS, CannotAsk, Prober
from routing.invariant.records import SECOND, Record, milliseconds
from routing.invariant.store import Store

MAX_VALIDATIONS = 256
# How long other instances leave a server to the one that began to validate it.
LEASE = (ONION_TIMEOUT_SECONDS + 15) * SECOND

_log = Logger()


class Validator(Service):
    """Lookups call `start`. A sweep each second retries failures, and finds servers that nobody asks for."""

    def __init__(self, clock: IReactorTime, store: Store, prober: Prober, metrics: Metrics) -> None:
        self._clock, self._store, self._prober, self._metrics = clock, store, prober, metrics
        self._in_progress: dict[str, Deferred[None]] = {}
        self._sweeper = Periodic(clock, 1, self._sweep, now=True)

    def startService(self) -> None:
        super().startService()
        self._sweeper.startService()

    def stopService(self) -> None:
        super().stopService()
        self._sweeper.stopService()
        for validation in list(self._in_progress.values()):
            validation.cancel()

    def start(self, record: Record) -> None:
        if record.id not in self._in_progress and len(self._in_progress) < MAX_VALIDATIONS:
            validation = self._in_progress[record.id] = Deferred.fromCoroutine(self._validate(record))
            validation.addErrback(lambda failure: _log.failure("A validation failed", failure))
            validation.addCallback(self._forget, record.id)

    def _forget(self, outcome: None, server_id: str) -> None:
        del self._in_progress[server_id]

    async def _sweep(self) -> None:
        with suppress(StorageUnavailable):
            self._metrics.servers.set(await self._store.count())
            # Half of the room is left for servers that someone is asking for.
            room = max(0, MAX_VALIDATIONS // 2 - len(self._in_progress))
            for record in await self._store.to_sweep(milliseconds(self._clock), room):
                self.start(record)

    async def _validate(self, record: Record) -> None:
        with suppress(StorageUnavailable, CannotAsk, CancelledError):
            until = milliseconds(self._clock) + LEASE
            leased = record._replace(due_at=until, sweep_at=until)
            if not await self._replace(record, leased):
                return
            answers = await self._prober.ask(record.urls, is_local=record.is_local)
            matching = [answer.url for answer in answers if answer.id == record.id]
            usurped = [answer.url for answer in answers if answer.id not in (None, record.id)]
            judged = record.after_validation(milliseconds(self._clock), matching, usurped)
            if await self._replace(leased, judged):
                self._metrics.validations["renewed" if matching else "failed" if judged else "dropped"].inc()

    def _replace(self, old: Record, new: Record | None) -> Deferred[bool]:
        """Unless a registration or another instance has changed the record since."""
        return self._store.change(old.id, lambda current: new if current == old else current)
