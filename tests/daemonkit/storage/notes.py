"""A small schema for the storage tests."""

import time

from twisted.internet.task import deferLater

from daemonkit.storage import Schema

FIRST_STEP = """
CREATE TABLE notes (name TEXT PRIMARY KEY, count INTEGER, weight REAL, body BLOB) WITHOUT ROWID;
CREATE INDEX notes_by_count ON notes (count) -- a step may end in a comment"""
SECOND_STEP = """
ALTER TABLE notes ADD COLUMN label TEXT NOT NULL DEFAULT 'TEXT?';
UPDATE notes SET label = CAST(count AS TEXT) WHERE count > 1;
"""
NOTES = Schema("test-notes", [FIRST_STEP])
LABELLED_NOTES = Schema("test-notes", [FIRST_STEP, SECOND_STEP])


def add(name, count=0, weight=None, body=None):
    sql = "INSERT INTO notes (name, count, weight, body) VALUES (?, ?, ?, ?)"
    return lambda transaction: transaction.execute(sql, (name, count, weight, body)).rowcount


async def names(database):
    return [name for (name,) in await database.lookup("SELECT name FROM notes ORDER BY name")]


async def until(condition, timeout=30):
    """Like ``wait_for``, while the reactor runs."""
    from twisted.internet import reactor

    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"timed out after {timeout} s"
        await deferLater(reactor, 0.02)
