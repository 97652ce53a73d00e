"""The top service of every daemon: its state directory, listeners, signals and shutdown."""

import fcntl
import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from twisted.application.service import MultiService, Service
from twisted.internet.base import ReactorBase
from twisted.internet.defer import Deferred, DeferredList, DeferredLock, gatherResults, maybeDeferred
from twisted.internet.interfaces import IListeningPort, IProtocolFactory
from twisted.logger import Logger

from daemonkit import signals, systemd
from daemonkit.clock import SteadyTimers
from daemonkit.errors import HttpError, UserError
from daemonkit.listening import listen
from daemonkit.logs import scrub_logs
from daemonkit.options import DaemonOptions
from daemonkit.periodic import Periodic
from daemonkit.serving import export, serve
from daemonkit.storage import IDatabase, Schema, open_database
from daemonkit.textfile import read_token
from daemonkit.web.api import Api
from daemonkit.web.server import HttpServer

# SIGTERM ends the process within 15 s: first the requests, then the services, then whatever is left.
DRAIN_SECONDS = 8
STOP_SECONDS = 5
EXIT_SECONDS = 14.5

_log = Logger()
_Service = TypeVar("_Service", bound=Service)


class Daemon(MultiService):
    """Child services start in the order they were added, and stop in reverse after the last request."""

    def __init__(self, options: DaemonOptions, reactor: Any) -> None:
        super().__init__()
        self.options = options
        self.reactor = reactor
        self.urls: list[str] = []
        self._ports: list[IListeningPort] = []
        self._servers: list[HttpServer] = []
        self._reloaders: list[Callable[[], object]] = []
        self._drainers: list[Callable[[], object]] = []
        self._reloading = DeferredLock()
        self._reloaded_all = True
        if isinstance(reactor, ReactorBase):
            self.add(SteadyTimers(reactor))
            signals.on_hangup(reactor, self._on_hangup)
            signals.ignore_repeated_stops(reactor)
            reactor.addSystemEventTrigger("before", "shutdown", self._set_exit_deadline)

    @classmethod
    @contextmanager
    def starting(cls, options: DaemonOptions) -> Iterator["Daemon"]:
        """The block in which ``makeService`` wires a daemon. A user's mistake exits with one line."""
        from twisted.internet import reactor

        scrub_logs(exception_messages=options["unsafe-logging"])
        try:
            yield cls(options, reactor)
        except (UserError, HttpError, OSError) as error:
            raise SystemExit(f"{options.command}: {_explain(error)}") from None

    @cached_property
    def state_dir(self) -> Path:
        """Made and locked on first use. The lock lasts as long as the process."""
        directory = self.options.state_dir
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(directory / f"{self.options.command}.lock", os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise UserError(f"another process is using the state directory {directory}") from None
        return directory

    def add(self, service: _Service) -> _Service:
        service.setServiceParent(self)
        return service

    def every(self, interval: float, job: Callable[[], object], *, now: bool = False) -> None:
        self.add(Periodic(self.reactor, interval, job, now=now))

    def on_reload(self, reload: Callable[[], object]) -> None:
        """Call ``reload`` on SIGHUP. If it raises UserError, that is logged and the daemon goes on."""
        self._reloaders.append(reload)

    def on_drain(self, drain: Callable[[], object]) -> None:
        """Call ``drain`` on SIGTERM, to answer long polls and end streams."""
        self._drainers.append(drain)

    def database(self, schema: Schema) -> IDatabase:
        """PostgreSQL if the options name it, else SQLite in the state directory."""
        url_file = self.options.get("database-file")
        url = read_token(url_file) if url_file else self.options.get("database")
        database = open_database(self.reactor, schema, url or self.state_dir)
        database.setServiceParent(self)
        return database

    def listen(self, endpoint: str, factory: IProtocolFactory) -> IListeningPort:
        """Bind a port that closes at shutdown."""
        self._ports.append(listen(self.reactor, endpoint, factory))
        return self._ports[-1]

    def endpoints(self, default: str) -> list[str]:
        """Each --listen and each socket from systemd, or else ``default``."""
        chosen: list[str] = self.options["listen"]
        if any(endpoint.startswith(("fd:", "systemd:")) for endpoint in chosen):
            return chosen
        return systemd.activated_endpoints() + chosen or [default]

    def serve(self, api: Api, default: str, *, cert: Path | None = None, key: Path | None = None) -> None:
        """Serve ``api`` as the options say. The arguments stand in for options that were not given."""
        options = self.options
        self._servers.append(serve(self, api, default, options["cert"] or cert, options["key"] or key))
        export(api, "healthy", "1 while /healthz says ok.", lambda: api.health().get("status") == "ok")
        export(api, "last_reload_successful", "0 after a SIGHUP met a bad file.", lambda: self._reloaded_all)

    def startService(self) -> None:
        super().startService()
        self.reactor.callWhenRunning(self._announce)
        # Or each full collection would walk every imported module, while requests wait.
        self.reactor.callWhenRunning(gc.freeze)

    def _announce(self) -> None:
        for url in self.urls:
            _log.info("{command} is listening on {url}", command=self.options.command, url=url)
        systemd.notify("READY=1")

    def _on_hangup(self) -> None:
        # One reload runs and at most one waits, which then sees every change made meanwhile.
        if self.running and not self._reloading.waiting:
            self._reloading.run(self.reload)

    async def reload(self) -> None:
        succeeded = 0
        for reload in self._reloaders:
            try:
                await maybeDeferred(reload)
                succeeded += 1
            except (UserError, OSError) as error:
                _log.error("Not reloaded, so the old content stays in use: {error}", error=_explain(error))
            except Exception:
                _log.failure("A reload failed")
        self._reloaded_all = succeeded == len(self._reloaders)
        systemd.notify("STATUS=" if self._reloaded_all else "STATUS=The last reload failed; see the log")
        _log.info("Finished reloading")

    def _set_exit_deadline(self) -> None:
        if self.running:
            signals.exit_within(EXIT_SECONDS)

    def stopService(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        systemd.notify("STOPPING=1")
        closed: Deferred[Any] = DeferredList(
            [maybeDeferred(port.stopListening) for port in self._ports], consumeErrors=True
        )
        drained = [server.drain(DRAIN_SECONDS) for server in self._servers]
        for drain in self._drainers:
            maybeDeferred(drain).addErrback(lambda failure: _log.failure("Draining failed", failure))
        await gatherResults([closed, *drained])
        await self._stop_children().addTimeout(STOP_SECONDS, self.reactor, _warn_of_slow_stop)

    def _stop_children(self) -> Deferred[None]:
        # One at a time, unlike MultiService, so that a service can still write to the database.
        async def in_turn() -> None:
            for service in reversed(list(self)):
                try:
                    await maybeDeferred(service.stopService)
                except Exception:
                    _log.failure("A service did not stop cleanly")
            stopped.callback(None)

        Service.stopService(self)
        stopped: Deferred[None] = Deferred()
        Deferred.fromCoroutine(in_turn())
        return stopped


def _explain(error: Exception) -> str:
    if not isinstance(error, OSError):
        return str(error)
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}"


def _warn_of_slow_stop(outcome: object, timeout: float) -> None:
    _log.warn("Exiting although a service has not stopped after {timeout} s", timeout=timeout)
