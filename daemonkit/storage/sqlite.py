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
from twisted.logger import Logger
from zope.interface import implementer

from daemonkit.errors import UserError
from daemonkit.files import OWNER_ONLY
from daemonkit.storage.interface import IDatabase, Result, Row, Schema, StorageUnavailable, Transaction
from daemonkit.storage.workers import Workers

STOP_SECONDS = 2

_log = Logger()

# Primary result codes that blame the machine, and not our SQL.
_OUTAGES = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_READONLY,
}


def connect(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")
    # Or a statement that writes many rows would copy each page that it touches to a temporary file.
    connection.execute("PRAGMA temp_store = MEMORY")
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
    # A step may end in a comment, which would swallow a semicolon on its line.
    connection.executescript(
        "\n;".join(["BEGIN", *steps, f"PRAGMA user_version = {len(schema.steps)}", "COMMIT"])
    )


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
    return StorageUnavailable(_cause(error)) if is_outage else error


def _cause(error: sqlite3.DatabaseError) -> str:
    # This is how a full disk shows on opening, and SQLite calls it only an I/O error.
    no_room = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_IOERR_SHMSIZE
    return "the disk is full, or takes no writes" if no_room else str(error)


def _transact(connection: sqlite3.Connection, begin: str, work: Callable[[Transaction], Result]) -> Result:
    connection.execute(begin)
    try:
        result = work(connection)
        connection.execute("COMMIT")
    finally:
        if connection.in_transaction:
            connection.execute("ROLLBACK")
    return result


class _Session:
    """A connection that opens on first use, since none may be carried across twistd's fork."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @cached_property
    def connection(self) -> sqlite3.Connection:
        return connect(self._path)

    def close(self) -> None:
        if connection := vars(self).pop("connection", None):
            connection.close()


@implementer(IDatabase)
class SqliteDatabase(Service):
    """In WAL mode, where readers never wait for the writer."""

    shared = False

    def __init__(self, reactor: Any, schema: Schema, path: Path) -> None:
        try:
            with closing(connect(_create_private(path))) as connection:
                upgrade(connection, schema, path)
        except sqlite3.DatabaseError as error:
            raise UserError(f"cannot open {path}: {_cause(error)}") from None
        self.path = path
        self.available = True
        self._inline, self._reading, self._writing = _Session(path), _Session(path), _Session(path)
        self._reader = Workers(reactor, [self._reading])
        self._writer = Workers(reactor, [self._writing])

    def write(self, work: Callable[[Transaction], Result], notify: str | None = None) -> Deferred[Result]:
        def transact(session: _Session) -> Result:
            try:
                with _outages_reported():
                    changes = session.connection.total_changes
                    result = _transact(session.connection, "BEGIN IMMEDIATE", work)
            except StorageUnavailable as error:
                if self.available:
                    _log.error("Cannot write to {path}: {error}", path=self.path, error=str(error))
                self.available = False
                raise
            # A transaction that changes nothing succeeds on a full disk too.
            self.available |= session.connection.total_changes != changes
            return result

        return self._writer.run(transact)

    def read(self, work: Callable[[Transaction], Result]) -> Deferred[Result]:
        def transact(session: _Session) -> Result:
            with _outages_reported():
                return _transact(session.connection, "BEGIN", work)

        return self._reader.run(transact)

    def lookup(self, sql: str, parameters: Sequence[Any] = ()) -> Deferred[list[Row]]:
        try:
            return succeed(self._inline.connection.execute(sql, parameters).fetchall())
        except sqlite3.DatabaseError as error:
            return fail(_explained(error))
        except (OverflowError, UnicodeError):
            return fail()
        finally:
            if not self.running:
                self._inline.close()

    def listen(self, listener: Callable[[str | None], object]) -> None:
        """No other instance writes here, so there is nothing to hear."""

    def stopService(self) -> None:
        super().stopService()
        self._inline.close()
        for workers, session in ((self._writer, self._writing), (self._reader, self._reading)):
            if workers.stop(STOP_SECONDS):
                session.close()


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
