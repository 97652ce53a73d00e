"""The database that several instances share."""

import secrets
import time
from collections.abc import Callable, Sequence
from threading import Event, Thread
from typing import Any

import psycopg
from psycopg.sql import Literal
from twisted.application.service import Service
from twisted.internet.defer import Deferred, fail, maybeDeferred
from twisted.logger import Logger
from zope.interface import implementer

from daemonkit.storage.interface import IDatabase, Result, Row, Schema, StorageUnavailable, Transaction
from daemonkit.storage.postgres.namespace import Namespace
from daemonkit.storage.postgres.server import Server, summary
from daemonkit.storage.postgres.session import STATEMENT_SECONDS, Session
from daemonkit.storage.workers import Workers

READERS = 4
TICK_SECONDS = 0.5
HEARTBEAT_SECONDS = 4
QUEUE_SECONDS = 10
STOP_SECONDS = 1.5
MAX_NOTICE_BYTES = 7000

_AWAY = "PostgreSQL is not answering"
_OUTAGES = (psycopg.OperationalError, psycopg.errors.ReadOnlySqlTransaction)
_log = Logger()


@implementer(IDatabase)
class PostgresDatabase(Service):
    """One thread writes and a few read. A monitor hears other instances, and keeps up a heartbeat.

    When the heartbeat stops, every call in progress is cut off, and new ones fail at once until
    the monitor has connected again.
    """

    shared = True

    def __init__(self, reactor: Any, schema: Schema, url: str) -> None:
        server = Server(url)
        self._namespace = Namespace(schema)
        with server.visit() as connection:
            self._namespace.enter(connection)
            with connection.transaction():
                self._namespace.upgrade(connection)
        self._reactor = reactor
        self._instance = secrets.token_hex(8)
        self._listeners: list[Callable[[str | None], object]] = []
        self._reachable = self._writable = True
        self._stopping = Event()
        self._monitor = Session(server, self._namespace, HEARTBEAT_SECONDS)
        self._sessions = [Session(server, self._namespace, STATEMENT_SECONDS + 2) for _ in range(1 + READERS)]
        self._writer = Workers(reactor, self._sessions[:1])
        self._readers = Workers(reactor, self._sessions[1:])

    @property
    def available(self) -> bool:
        return self._reachable and self._writable

    def write(self, work: Callable[[Transaction], Result], notify: str | None = None) -> Deferred[Result]:
        def transact(session: Session) -> Result:
            self._begin_write(session)
            result = work(session)
            self._commit(session, notify)
            self._writable = True
            return result

        return self._run(self._writer, transact)

    def _begin_write(self, session: Session) -> None:
        replies = session.begin(
            f"BEGIN; SELECT pg_advisory_xact_lock({self._namespace.write_lock});"
            "SELECT version FROM schema_version"
        )
        while replies.nextset():
            pass
        if replies.fetchall() != [(len(self._namespace.schema.steps),)]:
            self._writable = False
            raise StorageUnavailable("a newer Waypost has upgraded the database")

    def _commit(self, session: Session, notify: str | None) -> None:
        if notify is None:
            notice = ""
        else:
            fits = len(notify.encode()) <= MAX_NOTICE_BYTES
            payload = Literal(f"{self._instance} {notify}" if fits else self._instance).as_string()
            notice = f'NOTIFY "{self._namespace.name}", {payload};'
        try:
            session.execute(f"{notice}COMMIT")
        except psycopg.OperationalError:
            # It may have been committed all the same, in which case our own caches are behind.
            self._reactor.callFromThread(self._tell, None)
            raise

    def read(self, work: Callable[[Transaction], Result]) -> Deferred[Result]:
        def transact(session: Session) -> Result:
            session.begin("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            result = work(session)
            session.execute("COMMIT")
            return result

        return self._run(self._readers, transact)

    def lookup(self, sql: str, parameters: Sequence[Any] = ()) -> Deferred[list[Row]]:
        return self._run(self._readers, lambda session: session.begin(sql, parameters).fetchall())

    def _run(self, workers: Workers[Session], call: Callable[[Session], Result]) -> Deferred[Result]:
        if not self._reachable:
            return fail(StorageUnavailable(_AWAY))
        too_late = time.monotonic() + QUEUE_SECONDS

        def attempt(session: Session) -> Result:
            if not self._reachable:
                raise StorageUnavailable(_AWAY)
            if time.monotonic() > too_late:
                raise StorageUnavailable("too many requests are waiting for the database")
            try:
                return call(session)
            except psycopg.Error as error:
                raise self._explained(error, session) from None
            finally:
                session.roll_back()

        return workers.run(attempt)

    def _explained(self, error: psycopg.Error, session: Session) -> Exception:
        if isinstance(error, psycopg.errors.ConnectionTimeout):
            self._note_outage(summary(error))
        if session.broken:
            session.close()
            return StorageUnavailable(_AWAY)
        if not isinstance(error, _OUTAGES):
            return error
        # After a failover, a new connection finds the server that takes writes.
        session.close()
        if isinstance(error, psycopg.errors.DiskFull | psycopg.errors.ReadOnlySqlTransaction):
            self._writable = False
        return StorageUnavailable(f"PostgreSQL reported {type(error).__name__}")

    def listen(self, listener: Callable[[str | None], object]) -> None:
        self._listeners.append(listener)

    def _tell(self, notice: str | None) -> None:
        for listener in self._listeners if self.running else ():
            maybeDeferred(listener, notice).addErrback(lambda why: _log.failure("A listener failed", why))

    def startService(self) -> None:
        super().startService()
        for loop in (self._keep_monitoring, self._keep_watch):
            Thread(target=loop, name="database", daemon=True).start()

    def _keep_watch(self) -> None:
        while not self._stopping.wait(TICK_SECONDS):
            for session in (self._monitor, *self._sessions):
                session.watch(TICK_SECONDS)

    def _keep_monitoring(self) -> None:
        while not self._stopping.is_set():
            try:
                self._monitor_connection()
            except (psycopg.Error, OSError) as error:
                self._note_outage("no reply" if self._monitor.timed_out else summary(error))
            self._monitor.close()
            self._stopping.wait(TICK_SECONDS)

    def _monitor_connection(self) -> None:
        self._monitor.execute(
            f'LISTEN "{self._namespace.name}";SELECT pg_advisory_lock_shared({self._namespace.presence_lock})'
        )
        if not self._reachable:
            self._reachable = True
            self._reactor.callFromThread(_log.info, "PostgreSQL is answering again")
        self._reactor.callFromThread(self._tell, None)
        while not self._stopping.is_set():
            for notice in self._monitor.connection.notifies(timeout=TICK_SECONDS):
                sender, has_text, text = notice.payload.partition(" ")
                if sender != self._instance:
                    self._reactor.callFromThread(self._tell, text if has_text else None)
            self._monitor.execute("SELECT 1")

    def _note_outage(self, cause: str) -> None:
        if self._reachable and not self._stopping.is_set():
            self._reachable = False
            self._reactor.callFromThread(_log.warn, "PostgreSQL is away: {cause}", cause=cause)
            for session in (self._monitor, *self._sessions):
                session.cut()

    def stopService(self) -> None:
        super().stopService()
        finished = [workers.stop(STOP_SECONDS) for workers in (self._writer, self._readers)]
        self._stopping.set()
        self._reachable = False
        self._monitor.cut()
        for session in self._sessions:
            if all(finished):
                session.close()
            else:
                session.cut()
