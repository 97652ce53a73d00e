"""Keeps the pools in step with the files, the database and the clock, and tells the streams."""

from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from twisted.internet.defer import CancelledError, Deferred, DeferredLock, TimeoutError, succeed
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

from daemonkit.errors import HttpError
from daemonkit.storage import IDatabase, StorageUnavailable
from rdsys.assigning import Applicant, Assigner
from rdsys.assignments_file import append_assignments
from rdsys.authority.reader import AuthorityReader, Reading, watched_paths
from rdsys.authority.watcher import POLL_SECONDS, Watcher
from rdsys.config import BackendConfig
from rdsys.go_state import GoState
from rdsys.inventory import Inventory, Load, Stock
from rdsys.pacing import Pacer
from rdsys.store import NOTHING_KNOWN, Changes, Store, Tables
from rdsys.streams import Streams

HOLD_REQUEST_SECONDS = 30
CATCH_UP_SECONDS = 0.5
RETRY_SECONDS = 2
# Expired records are kept this long, so that a clock which was wrong for a while loses nothing.
KEEP_EXPIRED_SECONDS = 7 * 86400

_log = Logger()
_Result = TypeVar("_Result")
# Runs a function off the reactor's thread.
Offload = Callable[[Callable[[], Any]], Deferred[Any]]


@dataclass
class _Waiter:
    for_bridges: bool
    released: Deferred[None]


class Backend:
    """Call `watch_files` and `tick` every `POLL_SECONDS`."""

    def __init__(
        self,
        clock: IReactorTime,
        config: BackendConfig,
        database: IDatabase,
        offload: Offload,
        go_state: GoState | None = None,
    ) -> None:
        self.clock, self.database, self.offload = clock, database, offload
        self.inventory = Inventory(config)
        # These two change together with the streams, on the reactor's thread.
        self.config, self.stock = config, Stock()
        self.streams, self.pacer = Streams(), Pacer(clock)
        self.loads = 0
        self.loaded_at = 0.0
        self.has_bridges = False
        self._store, self._go_state = Store(database), go_state
        self._reader, self._watcher = AuthorityReader(), Watcher()
        self._loading, self._updating, self._reading_changes = DeferredLock(), DeferredLock(), DeferredLock()
        self._waiters: list[_Waiter] = []
        self._problems: Sequence[str] = ()
        # A load whose pools are not all stored, which is tried again until they are.
        self._unstored: tuple[BackendConfig, Reading] | None = None
        self._tried_at = 0.0
        self._behind = self._forgot_too_much = False
        self._latest_time = 0.0
        self._ticks = 0
        database.listen(lambda _: self.catch_up())

    # Serving

    def ready(self, *, for_bridges: bool) -> Deferred[None]:
        """Waits for the first load, because an empty first answer would wipe a distributor."""
        if self.has_bridges or (self.loads and not for_bridges):
            return succeed(None)
        waiter = _Waiter(for_bridges, Deferred(lambda _: self._waiters.remove(waiter)))
        self._waiters.append(waiter)
        return waiter.released.addTimeout(HOLD_REQUEST_SECONDS, self.clock, _not_ready)

    def drain(self) -> None:
        self.streams.close()
        for waiter in list(self._waiters):
            waiter.released.cancel()

    def commit(self, work: Callable[[Tables], _Result]) -> Deferred[_Result]:
        """Store something, and publish what it changes. Cancelling stops neither."""

        async def commit() -> _Result:
            result, changes = await self._store.write(self.inventory.revision, work)
            await self._update(changes)
            return result

        return _shielded(commit())

    def catch_up(self) -> Deferred[None]:
        """Take in what other instances have written."""

        async def catch_up() -> None:
            known = NOTHING_KNOWN if self._forgot_too_much else self.inventory.revision
            try:
                _, changes = await self._store.read(known, lambda tables: None)
            except StorageUnavailable:
                self._behind = True
            else:
                self._behind = False
                self._forgot_too_much &= not changes.afresh
                if changes.afresh or changes.revision > self.inventory.revision:
                    await self._update(changes)

        # A read that has not begun will see this news too.
        if len(self._reading_changes.waiting) > 1:
            return succeed(None)
        return _shielded(_locked(self._reading_changes, catch_up))

    async def freshen(self) -> None:
        """Lets a reader see what it has just posted to another instance, unless the database is slow."""
        if self.database.shared and self.database.available:
            try:
                await self.catch_up().addTimeout(CATCH_UP_SECONDS, self.clock)
            except TimeoutError:
                return

    # Loading

    def reload(self, config: BackendConfig | None = None) -> Deferred[None]:
        return _shielded(_locked(self._loading, partial(self._reload, config)))

    async def _reload(self, config: BackendConfig | None) -> None:
        # The authority writes every few seconds, so a lasting fault is repeated only with a new config.
        logged = () if config else self._problems
        config = config or (self._unstored[0] if self._unstored else self.config)
        self._watcher.mark_read(watched_paths(config))
        reading: Reading = await self.offload(partial(self._reader.read, config, self.clock.seconds()))
        self._problems = reading.problems
        for problem in reading.problems:
            if problem not in logged:
                _log.warn("{problem}", problem=problem)
        await self._settle(config, reading, retrying=False)

    async def _settle(self, config: BackendConfig, reading: Reading, *, retrying: bool) -> None:
        everyone = self._unstored is not None or config != self.config
        applicants = await self.offload(
            partial(self.inventory.applicants, config, reading, everyone=everyone)
        )
        pools: dict[str, str] = {}
        changes = None
        try:
            if applicants or not self.loads or self._go_state:
                assign = partial(self._assign, config, applicants, self.clock.seconds())
                pools, changes = await self._store.write(self.inventory.revision, assign)
            self._unstored = self._go_state = None
        except StorageUnavailable as error:
            if self._unstored is None:
                _log.warn("New bridges must wait for a pool, as {cause}", cause=error.message)
            self._unstored, self._tried_at = (config, reading), self.clock.seconds()
            if self.loads and retrying:
                return
            pools, changes = await self._recall(config, applicants)
            if not self.loads and (changes is None or 2 * len(pools) < len(applicants)):
                return
        del applicants
        await self._update(changes, Load(config, reading, pools))

    def _assign(
        self, config: BackendConfig, applicants: Sequence[Applicant], now: float, tables: Tables
    ) -> dict[str, str]:
        if self._go_state is not None:
            self._go_state.merge_into(tables, config, now)
        return Assigner(config).assign(tables, applicants)

    async def _recall(
        self, config: BackendConfig, applicants: Sequence[Applicant]
    ) -> tuple[dict[str, str], Changes | None]:
        """A full disk can still be read."""
        try:
            recall = partial(Assigner(config).recall, applicants=applicants)
            return await self._store.read(self.inventory.revision, recall)
        except StorageUnavailable:
            return {}, None

    async def _update(self, changes: Changes | None = None, load: Load | None = None) -> None:
        async def update() -> None:
            now = self.clock.seconds()
            stock, diffs = await self.offload(partial(self.inventory.update, now, changes, load))
            if load is not None and load.reading.usable and load.config.assignments_file:
                path = Path(load.config.assignments_file)
                await self.offload(
                    partial(append_assignments, path, self.inventory.entries, stock.trust, now)
                )
            if diffs:
                # In line behind the streams, or a flood of posts would leave even fast readers behind.
                await self.pacer.admit(0)
            old_config, self.config, self.stock = self.config, self.inventory.config, stock
            if self.config is not old_config:
                self.streams.end_forbidden()
            self.streams.publish(diffs)
            # Starting afresh may have undone a later write.
            self._behind |= changes is not None and changes.afresh
            if load is not None:
                self._note_load(load.reading, now)

        await _locked(self._updating, update)

    def _note_load(self, reading: Reading, now: float) -> None:
        self.loads, self.loaded_at, self.has_bridges = self.loads + 1, now, reading.usable
        offered = sum(len(shelf.working) for shelf in self.stock.shelves.values())
        _log.info(
            "Read {count} bridges, and offering {offered} resources",
            count=len(reading.listings),
            offered=offered,
        )
        for waiter in [each for each in self._waiters if self.has_bridges or not each.for_bridges]:
            self._waiters.remove(waiter)
            waiter.released.callback(None)

    # Upkeep

    async def watch_files(self) -> None:
        if self._loading.locked:
            return
        deadline = self.inventory.reading.reread_at
        if self._watcher.poll() or (deadline is not None and self.clock.seconds() >= deadline):
            await self.reload()
        elif self._unstored is not None and not 0 <= self.clock.seconds() - self._tried_at < RETRY_SECONDS:
            await _shielded(_locked(self._loading, partial(self._settle, *self._unstored, retrying=True)))

    async def tick(self) -> None:
        self._ticks += 1
        now = self.clock.seconds()
        if now < self._latest_time - 60:
            # The clock has been put back, so records that it had expired count again.
            self._behind = self._forgot_too_much = True
        self._latest_time = now
        if now >= self.inventory.next_expiry:
            await _shielded(self._update())
        if self._behind and self._is_time(RETRY_SECONDS):
            await self.catch_up()
        if self._is_time(3600) and self.database.available:
            await self.commit(lambda tables: tables.purge(now - KEEP_EXPIRED_SECONDS))

    def _is_time(self, every: float) -> bool:
        return self._ticks % round(every / POLL_SECONDS) == 0


async def _locked(lock: DeferredLock, work: Callable[[], Coroutine[Any, Any, _Result]]) -> _Result:
    async with lock:
        return await work()


def _shielded(work: Coroutine[Any, Any, _Result]) -> Deferred[_Result]:
    """The outcome of ``work``, which goes on if this is cancelled. A thread cannot be stopped half-way."""
    outcome: Deferred[_Result] = Deferred(lambda _: None)

    def finished(result: Any) -> None:
        if not outcome.called:
            outcome.callback(result)
        elif isinstance(result, Failure) and not isinstance(result.value, HttpError | CancelledError):
            _log.failure("An update failed", result)

    Deferred.fromCoroutine(work).addBoth(finished)
    return outcome


def _not_ready(outcome: object, timeout: float) -> None:
    raise HttpError(503, "the backend has not been able to load its bridges yet", {b"retry-after": b"5"})
