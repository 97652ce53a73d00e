"""A connection that one thread uses, and that another can cut when the server has gone silent."""

import os
import socket
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus

from daemonkit.storage.postgres import dialect
from daemonkit.storage.postgres.namespace import Namespace
from daemonkit.storage.postgres.server import Connection, Server

LOCK_SECONDS = 10
STATEMENT_SECONDS = 15
# An instance that freezes in the middle of a write loses the write lock after this long.
IDLE_TRANSACTION_SECONDS = 15


class Session:
    """It connects on first use, and again after a failure. It is also the Transaction that work sees."""

    def __init__(self, server: Server, namespace: Namespace, patience: float) -> None:
        self._server, self._namespace, self._patience = server, namespace, patience
        self._connection: Connection | None = None
        # A descriptor of our own, since libpq may close its one, and the number be used again.
        self._socket: socket.socket | None = None
        self._socket_lock = Lock()
        self._awaiting_reply = False
        self._silence = 0.0
        self.timed_out = False

    @property
    def connection(self) -> Connection:
        if self._connection is None:
            self.timed_out = False
            self._connection = self._server.connect()
            self._socket = socket.socket(fileno=os.dup(self._connection.fileno()))
            with self._watched():
                self._namespace.enter(self._connection)
                self._connection.execute(
                    f"SET lock_timeout = '{LOCK_SECONDS}s'; SET statement_timeout = '{STATEMENT_SECONDS}s';"
                    f"SET idle_in_transaction_session_timeout = '{IDLE_TRANSACTION_SECONDS}s'"
                )
        return self._connection

    def begin(self, sql: str, parameters: Sequence[Any] = ()) -> psycopg.Cursor[Any]:
        """Execute a statement that is safe to repeat, reconnecting if the server left us while idle."""
        if self._connection is not None:
            try:
                return self.execute(sql, parameters)
            except psycopg.Error:
                if self.timed_out or not self._connection.broken:
                    raise
                self.close()
        return self.execute(sql, parameters)

    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> psycopg.Cursor[Any]:
        connection = self.connection
        with self._watched():
            return connection.execute(dialect.statement(sql), parameters or None)

    def executemany(self, sql: str, rows: Iterable[Sequence[Any]], /) -> psycopg.Cursor[Any]:
        cursor = self.connection.cursor()
        with self._watched():
            cursor.executemany(dialect.statement(sql), self._noting_progress(rows))
        return cursor

    def _noting_progress(self, rows: Iterable[Sequence[Any]]) -> Iterator[Sequence[Any]]:
        for row in rows:
            self._silence = 0
            yield row

    def roll_back(self) -> None:
        if (
            self._connection is not None
            and self._connection.info.transaction_status != TransactionStatus.IDLE
        ):
            try:
                self.execute("ROLLBACK")
            except psycopg.Error:
                self.close()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        self._silence, self._awaiting_reply = 0, True
        try:
            yield
        finally:
            self._awaiting_reply = False

    def watch(self, elapsed: float) -> None:
        """The watchdog's regular call. Adding up calls keeps a pause of our own from counting as silence."""
        if self._awaiting_reply:
            self._silence += elapsed
            if self._silence > self._patience:
                self.cut()

    def cut(self) -> None:
        """From any thread: make the statement in progress, or the next one, fail at once."""
        with self._socket_lock, suppress(OSError):
            if self._socket is not None:
                self.timed_out = self._awaiting_reply
                self._socket.shutdown(socket.SHUT_RDWR)

    @property
    def broken(self) -> bool:
        return self._connection is None or self._connection.broken

    def close(self) -> None:
        with self._socket_lock:
            for resource in (self._connection, self._socket):
                if resource is not None:
                    resource.close()
            self._connection = self._socket = None
