"""What every engine promises to a store."""

from threading import Event

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import CancelledError, gatherResults
from zope.interface.verify import verifyObject

from daemonkit.errors import UserError
from daemonkit.storage import IDatabase, MemoryDatabase, Schema, StorageUnavailable
from tests.daemonkit.storage.notes import FIRST_STEP, LABELLED_NOTES, NOTES, add, names, until
from tests.support.postgres import Engine


@pytest.fixture(params=["memory", "sqlite", "postgres"])
def database(request, tmp_path):
    if request.param == "memory":
        yield MemoryDatabase(NOTES)
        return
    location = tmp_path if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
    engine = Engine(request.param, location)
    yield engine.open(NOTES)
    engine.close()


@ensureDeferred
async def test_values_come_back_as_they_were_written(database):
    verifyObject(IDatabase, database)
    rows = [("'?%s $1 \\ ☃", 2**63 - 1, 0.1 + 0.2, bytes(range(256))), ("b", -(2**63), None, b"")]
    for row in rows:
        assert await database.write(add(*row)) == 1
    found = await database.lookup("SELECT * FROM notes ORDER BY name")
    assert repr(found) == repr(rows)
    assert database.available


@ensureDeferred
async def test_arithmetic_is_on_64_bit_integers(database):
    await database.write(add("a", True))
    await database.write(add("b", 2))
    found = await database.lookup("SELECT SUM(count), AVG(count), ? * ? FROM notes", (30_000, 30_000))
    assert repr(found) == "[(3, 1.5, 900000000)]"


@ensureDeferred
async def test_text_sorts_in_byte_order(database):
    words = ["a", "B", "_", "é", "a b", "ab", "Z"]
    sql = "INSERT INTO notes (name) VALUES (?)"
    assert await database.write(lambda t: t.executemany(sql, ([word] for word in words)).rowcount) == 7
    assert await names(database) == sorted(words)
    assert await database.lookup("SELECT COUNT(*) FROM notes WHERE name > ?", ["Z"]) == [(5,)]


@ensureDeferred
async def test_a_question_mark_in_a_literal_or_comment_is_no_placeholder(database):
    assert await database.lookup("SELECT 'why?', /* ? */ ? % 4 -- ?", [7]) == [("why?", 3)]


@ensureDeferred
async def test_many_rows_may_be_none(database):
    await database.write(lambda t: t.executemany("INSERT INTO notes (name) VALUES (?)", []))
    assert await database.read(lambda t: t.execute("SELECT name FROM notes").fetchone()) is None


@ensureDeferred
async def test_work_that_raises_writes_nothing(database):
    def fail_late(transaction):
        add("lost")(transaction)
        raise KeyError

    with pytest.raises(KeyError):
        await database.write(fail_late)
    await database.write(add("kept"))
    assert await names(database) == ["kept"]


@ensureDeferred
async def test_a_mistake_in_sql_is_not_called_an_outage(database):
    await database.write(add("a"))
    for mistake in (database.write(add("a")), database.lookup("SELECT nothing FROM nowhere")):
        with pytest.raises(Exception, match=r"(?i)unique|nowhere|nothing") as raised:
            await mistake
        assert not isinstance(raised.value, StorageUnavailable)
    assert database.available
    assert await names(database) == ["a"]


@ensureDeferred
async def test_writes_run_one_at_a_time_across_instances(engine):
    def increment(transaction):
        (count,) = transaction.execute("SELECT count FROM notes").fetchone()
        transaction.execute("UPDATE notes SET count = ?", [count + 1])
        return count

    instances = [engine.open(NOTES) for _ in range(2)]
    await instances[0].write(add("counter"))
    seen = await gatherResults([instance.write(increment) for instance in instances * 40])
    assert sorted(seen) == list(range(80))


@ensureDeferred
async def test_a_read_sees_one_snapshot_and_holds_no_write_up(engine):
    database = engine.open(NOTES)
    began, written = Event(), Event()

    def count_twice(transaction):
        before = transaction.execute("SELECT COUNT(*) FROM notes").fetchone()
        began.set()
        assert written.wait(30)
        return before, transaction.execute("SELECT COUNT(*) FROM notes").fetchone()

    reading = database.read(count_twice)
    await until(began.is_set)
    await database.write(add("a"))
    written.set()
    assert await reading == ((0,), (0,))


@ensureDeferred
async def test_cancelling_does_not_undo_a_write(engine):
    database = engine.open(NOTES)
    writing = database.write(add("a"))
    writing.cancel()
    with pytest.raises(CancelledError):
        await writing
    await database.write(add("b"))
    assert await names(database) == ["a", "b"]


@ensureDeferred
async def test_stopping_finishes_the_writes_taken_and_refuses_more(engine):
    database = engine.open(NOTES)
    await database.write(add("a"))
    taken = database.write(add("b"))
    database.stopService()
    await taken
    with pytest.raises(StorageUnavailable):
        await database.write(add("c"))
    assert await names(engine.open(NOTES)) == ["a", "b"]


@ensureDeferred
async def test_an_upgrade_keeps_the_records(engine):
    old = engine.open(NOTES)
    await gatherResults([old.write(add("a", 1)), old.write(add("b", 2))])
    old.stopService()
    for _ in range(2):
        new = engine.open(LABELLED_NOTES)
        assert await new.lookup("SELECT name, label FROM notes ORDER BY name") == [("a", "TEXT?"), ("b", "2")]


@ensureDeferred
async def test_a_failed_upgrade_changes_nothing(engine):
    old = engine.open(NOTES)
    await old.write(add("a"))
    old.stopService()
    with pytest.raises(UserError, match="missing"):
        engine.open(Schema(NOTES.name, [FIRST_STEP, "DELETE FROM notes", "DELETE FROM missing"]))
    assert await names(engine.open(NOTES)) == ["a"]


def test_a_newer_schema_is_refused(engine):
    engine.open(LABELLED_NOTES).stopService()
    with pytest.raises(
        UserError, match="schema version 2, from a newer Waypost; this one reads up to version 1"
    ):
        engine.open(NOTES)


@ensureDeferred
async def test_daemons_share_a_database_without_meeting(engine):
    ours, theirs = engine.open(NOTES), engine.open(Schema("other", LABELLED_NOTES.steps))
    await ours.write(add("a"))
    assert await names(theirs) == []
