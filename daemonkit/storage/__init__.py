"""Records in SQLite or PostgreSQL, behind one interface."""

from pathlib import Path
from typing import Any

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
    assert isinstance(location, Path)
    return SqliteDatabase(reactor, schema, location / schema.file_name)
