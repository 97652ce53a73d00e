"""The embedded database."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, execute, fail, succeed
from twisted.internet.threads import deferToThreadPool
from twisted.python.threadpool import ThreadPool
from zope.interface import implementer

from daemonkit.errors import UserError
from daemonkit.files import OWNER_ONLY
from daemonkit.storage.interface import IDatabase, Result, Row, Schema, StorageUnavailable, Transaction

# Primary result codes that blame the machine, and not our SQL.
_OUTAGES = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
}


def connect(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")
    return connection


def upgrade(connection: sqlite3.Connection, schema: Schema, path: Path | None) -> None:
    """Apply the missing steps in one transaction, after copying the old version aside."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    steps = schema.steps_after(version, path)
    connection.execute("PRAGMA journal_mode = WAL")
    if not steps:
        return
    if version and path is not None:
        with closing(sqlite3.connect(_create_private(path.with_suffix(f".v{version}.backup")))) as backup:
            connection.backup(backup)
    connection.executescript(f"BEGIN; {';'.join(steps)}; PRAGMA user_version = {len(schema.steps)}; COMMIT")


def _create_private(path: Path) -> Path:
    # Not opened if it exists, since closing any descriptor drops the process's SQLite locks.
    if not path.exists():
        os.close(os.open(path, os.O_CREAT | os.O_WRONLY, OWNER_ONLY))
    return path


@contextmanager
def _outages_reported() -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise _explained(error) from None


def _explained(error: sqlite3.DatabaseError) -> Exception:
    is_outage = getattr(error, "sqlite_errorcode", 0) & 0xFF in _OUTAGES
    return StorageUnavailable(str(error)) if is_outage else error


def _transact(connection: sqlite3.Connection, begin: str, work: Callable[[Transaction], Result]) -> Result:
    connection.execute(begin)
    try:
        result = work(connection)
        connection.execute("COMMIT")
    finally:
        if connection.in_transaction:
            connection.execute("ROLLBACK")
    return result


class _Worker:
    """A connection and the one thread that uses it. Both start on first use, after twistd has forked."""

    def __init__(self, reactor: Any, path: Path, begin: str) -> None:
        self._reactor, self._path, self._begin = reactor, path, begin
        self._threads = ThreadPool(0, 1, "sqlite")
        self._connection: sqlite3.Connection | None = None

    def run(self, work: Callable[[Transaction], Result]) -> Deferred[Result]:
        if self._threads.joined:
            return fail(StorageUnavailable("the daemon is stopping"))
        if not self._threads.started:
            self._threads.start()
        return deferToThreadPool(self._reactor, self._threads, self._run, work)

    def _run(self, work: Callable[[Transaction], Result]) -> Result:
        with _outages_reported():
            self._connection = self._connection or connect(self._path)
            return _transact(self._connection, self._begin, work)

    def close(self) -> None:
        self._threads.stop()
        if self._connection is not None:
            self._connection.close()


@implementer(IDatabase)
class SqliteDatabase(Service):
    """In WAL mode, where readers never wait for the writer."""

    shared = False

    def __init__(self, reactor: Any, schema: Schema, path: Path) -> None:
        try:
            with closing(connect(_create_private(path))) as connection:
                upgrade(connection, schema, path)
        except sqlite3.DatabaseError as error:
            raise UserError(f"cannot open {path}: {error}") from None
        self.path = path
        self.available = True
        self._writer = _Worker(reactor, path, "BEGIN IMMEDIATE")
        self._reader = _Worker(reactor, path, "BEGIN")

    @cached_property
    def _inline(self) -> sqlite3.Connection:
        return connect(self.path)

    def write(self, work: Callable[[Transaction], Result], notify: str | None = None) -> Deferred[Result]:
        return self._writer.run(work).addBoth(self._note_availability)

    def _note_availability(self, outcome: Any) -> Any:
        self.available = not isinstance(getattr(outcome, "value", None), StorageUnavailable)
        return outcome

    def read(self, work: Callable[[Transaction], Result]) -> Deferred[Result]:
        return self._reader.run(work)

    def lookup(self, sql: str, parameters: Sequence[Any] = ()) -> Deferred[list[Row]]:
        try:
            return succeed(self._inline.execute(sql, parameters).fetchall())
        except sqlite3.DatabaseError as error:
            return fail(_explained(error))

    def listen(self, listener: Callable[[str | None], object]) -> None:
        """No other instance writes here, so there is nothing to hear."""

    def stopService(self) -> None:
        super().stopService()
        if inline := vars(self).pop("_inline", None):
            inline.close()
        self._reader.close()
        self._writer.close()


@implementer(IDatabase)
class MemoryDatabase(Service):
    """SQLite with no file and no thread, whose Deferreds have always fired. For tests and dry runs."""

    shared = False
    available = True

    def __init__(self, schema: Schema) -> None:
        self.connection = connect(":memory:")
        upgrade(self.connection, schema, None)

    def write(self, work: Callable[[Transaction], Result], notify: str | None = None) -> Deferred[Result]:
        return self.read(work)

    def read(self, work: Callable[[Transaction], Result]) -> Deferred[Result]:
        return execute(_outages_reported()(_transact), self.connection, "BEGIN", work)

    def lookup(self, sql: str, parameters: Sequence[Any] = ()) -> Deferred[list[Row]]:
        return self.read(lambda transaction: transaction.execute(sql, parameters).fetchall())

    def listen(self, listener: Callable[[str | None], object]) -> None:
        """No other instance writes here, so there is nothing to hear."""
