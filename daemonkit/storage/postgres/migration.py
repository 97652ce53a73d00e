"""Copying a daemon's SQLite tables into PostgreSQL."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from daemonkit.errors import UserError
from daemonkit.storage.interface import Schema
from daemonkit.storage.postgres.namespace import Namespace
from daemonkit.storage.postgres.server import Connection, Server
from daemonkit.storage.sqlite import MemoryDatabase

BATCH_ROWS = 5000

# Called with a table's name, the rows copied so far, and the rows that it has.
Progress = Callable[[str, int, int], object]


def migrate(schema: Schema, path: Path, url: str, progress: Progress) -> dict[str, int]:
    """Copy in one transaction, leaving the file as it is. Returns each table's count. Raises UserError."""
    server, namespace = Server(url), Namespace(schema)
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as source:
            source.execute("BEGIN")
            (version,) = source.execute("PRAGMA user_version").fetchone()
            schema.steps_after(version, path)
            if not version:
                raise UserError(f"{path} holds no state of {schema.name}")
            as_stored = _at_version(schema, version)
            with server.visit() as target:
                namespace.enter(target)
                target.execute("SET statement_timeout = 0")
                with target.transaction():
                    _clear_the_way(target, namespace)
                    Namespace(as_stored).upgrade(target)
                    counts = _copy_tables(source, target, list(_fresh_tables(as_stored)), progress)
                    namespace.upgrade(target)
    except sqlite3.Error as error:
        raise UserError(f"cannot read {path}: {error}") from None
    return counts


def _at_version(schema: Schema, version: int) -> Schema:
    return replace(schema, steps=schema.steps[:version])


def _fresh_tables(schema: Schema) -> dict[str, set[object]]:
    """The rows with which each table is made. A table comes after those that it refers to."""
    with closing(MemoryDatabase(schema).connection) as fresh:
        names = fresh.execute("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY rowid").fetchall()
        return {name: set(fresh.execute(f"SELECT * FROM {name}")) for (name,) in names}


def _clear_the_way(target: Connection, namespace: Namespace) -> None:
    """Keep other instances out until the commit, and drop tables that were made but never used."""
    locking = "SELECT pg_try_advisory_xact_lock($1) AND pg_try_advisory_xact_lock($2)"
    if target.execute(locking, [namespace.presence_lock, namespace.write_lock]).fetchall() != [(True,)]:
        raise UserError(f"{namespace.schema.name} or another migration is using that database; stop it first")
    version = namespace.version(target)
    namespace.schema.steps_after(version, namespace)
    if not version:
        return
    tables = _fresh_tables(_at_version(namespace.schema, version))
    for table, fresh_rows in tables.items():
        if set(target.execute(f"SELECT * FROM {table} LIMIT {len(fresh_rows) + 1}")) - fresh_rows:
            raise UserError(
                f"that database already has records in {namespace.name}.{table}; "
                f"use another, or discard them with DROP SCHEMA {namespace.name} CASCADE"
            )
    target.execute(f"DROP TABLE {', '.join([*tables, 'schema_version'])}")


def _copy_tables(
    source: sqlite3.Connection, target: Connection, tables: list[str], progress: Progress
) -> dict[str, int]:
    # The source has its own copy of any rows with which the tables are made.
    target.execute(f"TRUNCATE {', '.join(tables)}")
    counts = {}
    for table in tables:
        (expected,) = source.execute(f"SELECT COUNT(*) FROM {table}").fetchone()
        rows, copied = source.execute(f"SELECT * FROM {table}"), 0
        columns = ", ".join(name for name, *_ in rows.description)
        with target.cursor().copy(f"COPY {table} ({columns}) FROM STDIN") as copy:
            progress(table, 0, expected)
            while batch := rows.fetchmany(BATCH_ROWS):
                for row in batch:
                    copy.write_row(row)
                copied += len(batch)
                progress(table, copied, expected)
        ((counts[table],),) = target.execute(f"SELECT COUNT(*) FROM {table}")
        if counts[table] != expected:
            raise UserError(f"{table} has {expected:,} rows, but {counts[table]:,} arrived; nothing is kept")
        target.execute(f"ANALYZE {table}")
    return counts
