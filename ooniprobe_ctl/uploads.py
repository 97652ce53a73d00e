"""Sends results to their collectors, and tries again until each measurement is acknowledged."""

from contextlib import suppress

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, DeferredSemaphore
from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater
from twisted.logger import Logger
from twisted.python.failure import Failure

from daemonkit.fetch import FetchError, Http, Refused
from daemonkit.textfile import FileError
from ooniprobe_ctl.backend import Backend
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.results.folder import with_report_id
from ooniprobe_ctl.results.record import Receipt
from ooniprobe_ctl.results.store import Result, ResultStore

FIRST_RETRY_SECONDS = 5
LAST_RETRY_SECONDS = 3600
UPLOADS_AT_ONCE = 4

# These blame one measurement, so the others still get their turn.
_REJECTIONS = (400, 413, 422)
_log = Logger()


class Uploader(Service):
    def __init__(
        self, clock: IReactorTime, http: Http, disk: Disk, store: ResultStore, *, publish: bool
    ) -> None:
        self._clock, self._http, self._disk, self._store, self._publish = clock, http, disk, store, publish
        self._jobs: dict[str, Deferred[None]] = {}
        self._slots = DeferredSemaphore(UPLOADS_AT_ONCE)

    def startService(self) -> None:
        super().startService()
        for result in self._store.newest_first():
            self.send(result)

    def stopService(self) -> None:
        super().stopService()
        for job in list(self._jobs.values()):
            job.cancel()

    def send(self, result: Result) -> Deferred[None]:
        """Fires when the first try has ended, well or not. Cancelling it does not stop the upload."""
        record = result.record
        tried: Deferred[None] = Deferred()
        if record.awaits_upload and record.destination.needs_publish and not self._publish:
            record.upload_failure = "It waits until oonid is started with --publish again."
        elif record.awaits_upload and self.running:
            job = self._jobs[record.id] = Deferred.fromCoroutine(self._keep_trying(result, tried))
            job.addBoth(self._job_ended, record.id)
            return tried
        tried.callback(None)
        return tried

    def _job_ended(self, outcome: object, result_id: str) -> None:
        del self._jobs[result_id]
        if isinstance(outcome, Failure) and not isinstance(outcome.value, CancelledError):
            _log.failure("An upload broke", outcome)

    def abandon(self, result: Result) -> None:
        if job := self._jobs.get(result.record.id):
            job.cancel()

    async def _keep_trying(self, result: Result, tried: Deferred[None]) -> None:
        record, delay = result.record, FIRST_RETRY_SECONDS
        while True:
            try:
                async with self._slots:
                    await self._upload(result)
                record.upload_failure = None
            except FetchError as error:
                record.upload_failure = f"The collector failed, and will be tried again: {error}"
            except (OSError, FileError) as error:
                cause = getattr(error, "strerror", error)
                record.upload_failure = f"The disk failed, and will be tried again: {cause}"
            # The receipts are what counts, and a later try reads them again.
            with suppress(OSError):
                await result.save()
            if not tried.called:
                tried.callback(None)
            if record.upload_failure is None:
                return
            _log.warn("Result {id} was not uploaded. {why}", id=record.id, why=record.upload_failure)
            await deferLater(self._clock, delay)
            delay = min(2 * delay, LAST_RETRY_SECONDS)

    async def _upload(self, result: Result) -> None:
        assert result.record.destination.collector is not None
        collector = Backend(self._http, self._clock, result.record.destination.collector)
        result.record.sent = len(await self._disk.read(result.folder.receipts))
        reports: dict[str, str] = {}
        rejection = None
        async for number, entry, measurement in self._disk.stream(result.folder.unsent()):
            try:
                if entry.nettest not in reports:
                    reports[entry.nettest] = await collector.open_report(measurement)
                report_id = reports[entry.nettest]
                uid = await collector.submit(report_id, with_report_id(measurement, report_id))
            except Refused as error:
                if error.status not in _REJECTIONS:
                    raise
                rejection = error
            else:
                await result.add_receipt(Receipt(number, report_id, uid))
        for report_id in reports.values():
            # Only old collectors need this, and new ones may not have the route.
            with suppress(FetchError):
                await collector.close_report(report_id)
        if rejection is not None:
            raise rejection
