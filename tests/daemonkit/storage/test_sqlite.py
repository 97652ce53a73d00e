"""What only the embedded database does: its files, and a full disk."""

import sqlite3
from contextlib import closing
from threading import Event

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import gatherResults

from daemonkit.errors import UserError
from daemonkit.storage import StorageUnavailable, workers
from tests.daemonkit.storage.notes import LABELLED_NOTES, NOTES, add, names, until

pytestmark = pytest.mark.parametrize("engine", ["sqlite"], indirect=True)


@ensureDeferred
async def test_an_upgrade_leaves_a_backup_and_every_file_is_private(engine):
    old = engine.open(NOTES)
    await old.write(add("a"))
    old.stopService()
    await engine.open(LABELLED_NOTES).write(add("b"))
    modes = {path.name.partition(".")[2]: path.stat().st_mode & 0o777 for path in engine.location.iterdir()}
    assert modes == dict.fromkeys(["sqlite", "sqlite-wal", "sqlite-shm", "v1.backup"], 0o600)
    with closing(sqlite3.connect(engine.location / "test-notes.v1.backup")) as backup:
        assert backup.execute("SELECT * FROM notes").fetchall() == [("a", 0, None, None)]


@ensureDeferred
async def test_a_clean_stop_leaves_one_file(engine):
    database = engine.open(NOTES)
    await database.write(add("a"))
    await database.read(lambda transaction: transaction.execute("SELECT * FROM notes").fetchall())
    database.stopService()
    assert await names(database) == ["a"]
    assert [path.name for path in engine.location.iterdir()] == [NOTES.file_name]


def test_a_file_that_is_no_database_is_refused_and_left_alone(engine):
    path = engine.location / NOTES.file_name
    path.write_text("my notes\n" * 100)
    with pytest.raises(UserError, match=r"test-notes\.sqlite: file is not a database"):
        engine.open(NOTES)
    assert path.read_text() == "my notes\n" * 100


@ensureDeferred
async def test_it_is_unavailable_from_a_failed_write_until_one_that_changes_something(engine):
    database = engine.open(NOTES)
    await database.write(lambda transaction: transaction.execute("PRAGMA max_page_count = 10").fetchall())
    with pytest.raises(StorageUnavailable, match="full"):
        await database.write(add("large", body=bytes(100_000)))
    await database.write(lambda transaction: transaction.execute("DELETE FROM notes").rowcount)
    assert not database.available
    await database.write(add("small"))
    assert database.available
    assert await names(database) == ["small"]


@ensureDeferred
async def test_only_so_many_calls_may_wait(engine, monkeypatch):
    monkeypatch.setattr(workers, "MAX_WAITING_CALLS", 2)
    database, began, released = engine.open(NOTES), Event(), Event()
    taken = [database.write(lambda transaction: (began.set(), released.wait(30)))]
    await until(began.is_set)
    taken += [database.write(add(name)) for name in "ab"]
    with pytest.raises(StorageUnavailable, match="too many"):
        await database.write(add("c"))
    released.set()
    await gatherResults(taken)
    assert await names(database) == ["a", "b"]
