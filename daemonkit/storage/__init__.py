"""Records in SQLite or PostgreSQL, behind one interface."""

from importlib import import_module
from pathlib import Path
from typing import Any

from daemonkit.errors import UserError
from daemonkit.storage.interface import IDatabase, Row, Schema, StorageUnavailable, Transaction
from daemonkit.storage.sqlite import MemoryDatabase, SqliteDatabase

__all__ = [
    "IDatabase",
    "MemoryDatabase",
    "Row",
    "Schema",
    "StorageUnavailable",
    "Transaction",
    "open_database",
]


def open_database(reactor: Any, schema: Schema, location: Path | str) -> IDatabase:
    """The database in a state directory or at a URL, upgraded to ``schema``. Raises UserError."""
    if isinstance(location, Path):
        return SqliteDatabase(reactor, schema, location / schema.file_name)
    require_postgres()
    from daemonkit.storage.postgres.database import PostgresDatabase

    return PostgresDatabase(reactor, schema, location)


def require_postgres() -> None:
    try:
        import_module("psycopg")
    except ImportError:
        raise UserError(
            'PostgreSQL needs the postgres extra: in the source folder, run pip install ".[postgres]"'
        ) from None
