"""What only the shared database does: notices, outages, and its URL."""

import subprocess
import sys
from threading import Event

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest_twisted import ensureDeferred

from daemonkit.errors import UserError
from daemonkit.storage import StorageUnavailable, open_database
from daemonkit.storage.postgres import session
from daemonkit.storage.postgres.server import Server
from tests.daemonkit.storage.notes import LABELLED_NOTES, NOTES, add, names, until
from tests.support.postgres import PASSWORD

on_postgres = pytest.mark.parametrize("engine", ["postgres"], indirect=True)


async def listening(engine):
    database, heard = engine.open(NOTES), []
    database.listen(heard.append)
    await until(lambda: heard)
    assert heard.pop() is None
    return database, heard


@on_postgres
@ensureDeferred
async def test_others_hear_of_committed_writes_only(engine):
    (writer, own), (_, heard) = await listening(engine), await listening(engine)
    await writer.write(add("quiet"))
    with pytest.raises(ZeroDivisionError):
        await writer.write(lambda transaction: 1 / 0, "failed")
    texts = ["it's \\ ? ☃ %s", "", "x" * 9000, "last"]
    for text in texts:
        await writer.write(add(text[:20]), text)
    await until(lambda: "last" in heard)
    assert (own, heard) == ([], [texts[0], "", None, "last"])


@on_postgres
@pytest.mark.parametrize(("stop", "resume"), [("kill", "start"), ("freeze", "thaw")])
@ensureDeferred
async def test_an_outage_fails_every_call_and_heals_by_itself(engine, postgres, stop, resume):
    database, heard = await listening(engine)
    await database.write(add("before"))
    await names(database)
    getattr(postgres, stop)()
    calls = [database.write(add(f"lost {number}")) for number in range(20)]
    calls += [database.lookup("SELECT 1") for _ in range(20)]
    for call in calls:
        with pytest.raises(StorageUnavailable):
            await call
    await until(lambda: not database.available)
    refused = database.read(lambda transaction: None)
    assert refused.called
    with pytest.raises(StorageUnavailable):
        await refused
    getattr(postgres, resume)()
    await until(lambda: database.available and None in heard)
    await database.write(add("later"))
    assert await names(database) == ["before", "later"]


@on_postgres
@ensureDeferred
async def test_connections_closed_while_idle_are_replaced_unnoticed(engine, postgres):
    database, _ = await listening(engine)
    await database.write(add("a"))
    await names(database)
    closed = postgres.query(
        engine.location,
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity"
        " WHERE datname = current_database() AND application_name = 'waypost'"
        " AND pid NOT IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory')",
    )
    assert closed == [(True,), (True,)]
    await database.write(add("b"))
    assert [await names(database) for _ in range(8)] == [["a", "b"]] * 8


@on_postgres
@ensureDeferred
async def test_an_instance_that_hangs_in_a_write_loses_the_lock(engine, monkeypatch):
    monkeypatch.setattr(session, "IDLE_TRANSACTION_SECONDS", 1)
    hung, other = engine.open(NOTES), engine.open(NOTES)
    began, released = Event(), Event()
    hanging = hung.write(lambda transaction: (add("lost")(transaction), began.set(), released.wait(30)))
    await until(began.is_set)
    monkeypatch.undo()
    await other.write(add("kept"))
    released.set()
    with pytest.raises(StorageUnavailable):
        await hanging
    assert await names(hung) == ["kept"]


@on_postgres
@ensureDeferred
async def test_an_old_instance_stops_writing_after_an_upgrade(engine):
    old = engine.open(NOTES)
    engine.open(LABELLED_NOTES)
    with pytest.raises(StorageUnavailable, match="newer Waypost"):
        await old.write(add("a"))
    assert not old.available


@on_postgres
@ensureDeferred
async def test_commits_are_durable_whatever_the_servers_default(engine, postgres):
    name = engine.location.rpartition("/")[2]
    postgres.query(engine.location, f"ALTER DATABASE {name} SET synchronous_commit = off")
    assert await engine.open(NOTES).lookup("SHOW synchronous_commit") == [("on",)]


def test_a_role_needs_only_a_schema_of_its_own(postgres):
    url = postgres.new_database()
    postgres.query(url, "CREATE ROLE modest LOGIN PASSWORD 'p@ss/word'")
    modest = url.replace(f"waypost:{PASSWORD}", "modest:p%40ss%2Fword")
    with pytest.raises(UserError, match="permission denied"):
        open_database(None, NOTES, modest)
    postgres.query(url, "CREATE SCHEMA test_notes AUTHORIZATION modest")
    open_database(None, NOTES, modest)
    assert postgres.query(url, "SELECT version FROM test_notes.schema_version") == [(1,)]


def test_an_encoding_that_cannot_hold_all_text_is_refused(postgres):
    with pytest.raises(UserError, match="LATIN1, but UTF8 is needed"):
        open_database(None, NOTES, postgres.new_database("ENCODING LATIN1 TEMPLATE template0"))


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://waypost:hush@127.0.0.1:{port}/postgres", "password authentication failed"),
        (f"postgres://waypost:{PASSWORD}@127.0.0.1:{{port}}/absent", '"absent" does not exist'),
        ("postgresql://waypost:hush@127.0.0.1:1/db", "Connection refused"),
        ("postgresql://127.0.0.1:1/db?password=hush", "Connection refused"),
        ("postgresql://waypost:hush@127.0.0.1:1/db?connect_timeout=soon", "connect_timeout"),
        ("host=127.0.0.1 password=hush", "malformed"),
        ("postgresql://waypost:a@hush@127.0.0.1:1/db", "malformed"),
        ("postgresql://waypost:hush/a@127.0.0.1:1/db", "malformed"),
        ("postgresql://waypost:hush%zz@127.0.0.1:1/db", "malformed"),
        ("postgresql://waypost:hush%ff@127.0.0.1:1/db", "malformed"),
        ("postgresql://waypost:hush@[::1/db", "malformed"),
        ("postgresql://127.0.0.1:1/db?password=a&hush", "unknown parameter"),
        ("postgresql://waypost:hush/db", "port is not a number"),
        ("postgresql://waypost:hush@a..b/db", "malformed"),
    ],
)
def test_a_bad_url_gives_one_line_without_the_password(postgres, url, cause):
    with pytest.raises(UserError, match=cause) as raised:
        open_database(None, NOTES, url.format(port=postgres.port))
    assert not any(text in str(raised.value) for text in ("\n", "hush", PASSWORD))


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(*[st.text(":/@?&=%[],# 1a\0\udcff", max_size=5)] * 2)
def test_no_password_is_quoted_or_taken_for_another_part(before, after):
    try:
        shown = Server(f"postgresql://user:{before}hush{after}@127.0.0.1/db")._parameters | {"password": ""}
    except UserError as error:
        shown = error
    assert "hush" not in str(shown)


def test_a_missing_driver_gives_one_line(tmp_path):
    program = "import sys; sys.modules['psycopg'] = None; from waypost.cli import main; main()"
    for command in ("invariant-broker", "migrate"):
        arguments = [command, "--state-dir", tmp_path, "--database", "postgresql://u:hush@127.0.0.1:1/db"]
        result = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)
        assert 'pip install ".[postgres]"' in result.stderr
