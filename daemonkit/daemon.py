"""The top service of every daemon: its state directory, listeners, signals and shutdown."""

import fcntl
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from prometheus_client import Gauge
from twisted.application.service import MultiService, Service
from twisted.internet.base import ReactorBase
from twisted.internet.defer import Deferred, DeferredLock, gatherResults, maybeDeferred
from twisted.internet.interfaces import IListeningPort, IProtocolFactory
from twisted.logger import Logger

from daemonkit import systemd
from daemonkit.clock import SteadyTimers
from daemonkit.errors import HttpError, UserError
from daemonkit.listening import claim_descriptors, describe, listen
from daemonkit.logs import scrub_logs
from daemonkit.options import DaemonOptions
from daemonkit.periodic import Periodic
from daemonkit.storage import IDatabase, Schema, open_database
from daemonkit.textfile import read_token
from daemonkit.web.api import Api
from daemonkit.web.eager import write_eagerly
from daemonkit.web.limits import Limits
from daemonkit.web.server import HttpServer

# Together these stay under the 15 s within which SIGTERM ends the process.
DRAIN_SECONDS = 8
STOP_SECONDS = 5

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

    def serve(self, api: Api, default: str, *, cert: Path | None = None, key: Path | None = None) -> None:
        """Serve ``api`` as the options say. The arguments stand in for options that were not given."""
        options = self.options
        limits = Limits(connections=claim_descriptors(options["max-connections"]))
        server = self.add(HttpServer(self.reactor, api, limits, stock=options["http"] == "stock"))
        self._servers.append(server)
        plain = server.factory()
        factory = self._with_tls(api, plain, options["cert"] or cert, options["key"] or key)
        endpoints: Sequence[str] = options["listen"] or systemd.activated_endpoints() or [default]
        for endpoint in endpoints:
            port = self.listen(endpoint, factory)
            if options["http"] == "lean":
                write_eagerly(port)
            self.urls.append(describe(port, secure=factory is not plain or endpoint.startswith("ssl:")))
        if options["onion"]:
            self._publish_onion(api, server.factory(onion=True))
        _export(api, "healthy", "1 while /healthz says ok.", lambda: api.health().get("status") == "ok")
        _export(
            api, "last_reload_successful", "0 after a SIGHUP that met a bad file.", lambda: self._reloaded_all
        )

    def _publish_onion(self, api: Api, factory: IProtocolFactory) -> None:
        from daemonkit import onion
        from daemonkit.dialing import local_endpoint
        from daemonkit.torrc import find_program

        options, command = self.options, self.options.command
        if options["tor-control"] is None:
            find_program("tor")
            source = onion.own_tor(self.reactor, options["torrc"], self.state_dir / f"{command}.tor")
        else:
            password = options["tor-password-file"] and onion.read_password(options["tor-password-file"])
            source = onion.running_tor(
                self.reactor, local_endpoint(self.reactor, options["tor-control"]), password
            )
        key = onion.stored_key(self.state_dir / f"{command}.onion-key")
        # A listener of its own is what tells visitors apart from programs on this machine.
        address: Any = self.listen("127.0.0.1:0", factory).getHost()
        service = self.add(onion.OnionService(self.reactor, command, source, key, address.port))
        _export(api, "onion_published", "1 while tor publishes the onion service.", lambda: service.published)

    def _with_tls(
        self, api: Api, factory: IProtocolFactory, cert: Path | None, key: Path | None
    ) -> IProtocolFactory:
        if cert is None and key is None:
            return factory
        if cert is None or key is None:
            raise UserError("TLS needs both --cert and --key")
        from twisted.protocols.tls import TLSMemoryBIOFactory

        from daemonkit.tls import ReloadableCertificate

        certificate = ReloadableCertificate(cert, key)
        self.on_reload(certificate.reload)
        _export(
            api,
            "certificate_expiry_timestamp_seconds",
            "When the TLS certificate expires.",
            lambda: certificate.expires,
        )
        secured = TLSMemoryBIOFactory(certificate, False, factory)
        secured.noisy = False
        return secured

    def startService(self) -> None:
        super().startService()
        signal.signal(signal.SIGHUP, lambda *_: self.reactor.callFromThread(self._on_hangup))
        self.reactor.callWhenRunning(self._announce)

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
        _log.info("Finished reloading")

    def stopService(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        systemd.notify("STOPPING=1")
        for port in self._ports:
            port.stopListening()
        drained = [server.drain(DRAIN_SECONDS) for server in self._servers]
        for drain in self._drainers:
            maybeDeferred(drain).addErrback(lambda failure: _log.failure("Draining failed", failure))
        await gatherResults(drained)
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


def _export(api: Api, name: str, meaning: str, read: Callable[[], float]) -> None:
    Gauge(name, meaning, namespace="waypost", registry=api.registry).set_function(read)


def _explain(error: Exception) -> str:
    if not isinstance(error, OSError):
        return str(error)
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}"


def _warn_of_slow_stop(outcome: object, timeout: float) -> None:
    _log.warn("Exiting although a service has not stopped after {timeout} s", timeout=timeout)
