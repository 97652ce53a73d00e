"""Copying SQLite tables into PostgreSQL."""

import sqlite3
from contextlib import closing

import pytest

from daemonkit.errors import UserError
from daemonkit.storage import Schema, open_database
from daemonkit.storage.postgres.migration import BATCH_ROWS, migrate
from tests.daemonkit.storage.notes import FIRST_STEP, LABELLED_NOTES, NOTES

ROWS = [
    ("\\N\t\r\n\\. ☃", 2**63 - 1, 0.1 + 0.2, bytes(range(256))),
    ("nulls", None, None, None),
    *((f"row {number:05}", number, 1e300, b"") for number in range(BATCH_ROWS)),
]


def ignore(*progress):
    pass


def saved(directory, schema, script=""):
    path = open_database(None, schema, directory).path
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.executemany("INSERT INTO notes (name, count, weight, body) VALUES (?, ?, ?, ?)", ROWS)
        connection.executescript(script)
    return path


def schemas(postgres, url):
    return postgres.query(url, "SELECT nspname FROM pg_namespace WHERE nspname = 'test_notes'")


def test_every_value_arrives_and_an_older_file_is_upgraded_on_the_way(postgres, tmp_path):
    path, url, steps = saved(tmp_path, NOTES), postgres.new_database(), []
    before = path.read_bytes()
    assert migrate(LABELLED_NOTES, path, url, lambda *step: steps.append(step)) == {"notes": len(ROWS)}
    assert steps == [("notes", copied, len(ROWS)) for copied in (0, BATCH_ROWS, len(ROWS))]
    arrived = postgres.query(url, "SELECT * FROM test_notes.notes ORDER BY name")
    assert [row[:4] for row in arrived] == ROWS
    assert arrived[-1][4] == str(BATCH_ROWS - 1)
    assert path.read_bytes() == before


def test_tables_that_were_never_used_are_no_obstacle_but_records_are(postgres, tmp_path):
    totals = "CREATE TABLE a_total (total INTEGER, name TEXT REFERENCES notes);"
    totals += "INSERT INTO a_total VALUES (0, NULL)"
    schema, url = Schema(NOTES.name, [FIRST_STEP, totals]), postgres.new_database()
    path = saved(tmp_path, schema, "UPDATE a_total SET total = 7, name = 'nulls'")
    open_database(None, schema, url)
    migrate(schema, path, url, ignore)
    with pytest.raises(UserError, match=r"already has records in test_notes\.notes"):
        migrate(schema, path, url, ignore)
    assert postgres.query(url, "SELECT * FROM test_notes.a_total") == [(7, "nulls")]


@pytest.mark.parametrize("fault", ["interrupt", "kill", "rival"])
def test_a_copy_that_fails_part_way_leaves_nothing_and_can_be_repeated(postgres, tmp_path, fault):
    path, url = saved(tmp_path, NOTES), postgres.new_database()

    def part_way(table, copied, total):
        if copied != BATCH_ROWS:
            return
        if fault == "interrupt":
            raise KeyboardInterrupt
        postgres.kill() if fault == "kill" else migrate(NOTES, path, url, ignore)

    with pytest.raises(KeyboardInterrupt if fault == "interrupt" else UserError):
        migrate(NOTES, path, url, part_way)
    postgres.revive()
    assert schemas(postgres, url) == []
    assert migrate(NOTES, path, url, ignore) == {"notes": len(ROWS)}


def test_rows_that_go_missing_are_noticed(postgres, tmp_path):
    path, url = saved(tmp_path, NOTES), postgres.new_database()
    postgres.query(
        url,
        """
        CREATE FUNCTION lose() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
        CREATE FUNCTION make_lossy() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
            CREATE TRIGGER lossy BEFORE INSERT ON notes FOR EACH ROW
            WHEN (NEW.count = 3) EXECUTE FUNCTION public.lose();
        END $$;
        CREATE EVENT TRIGGER lossy ON ddl_command_end WHEN TAG IN ('CREATE INDEX')
        EXECUTE FUNCTION make_lossy()
        """,
    )
    with pytest.raises(UserError, match="notes has 5,002 rows, but 5,001 arrived"):
        migrate(NOTES, path, url, ignore)
    assert schemas(postgres, url) == []


def test_sources_that_cannot_be_copied(postgres, tmp_path):
    path, url = saved(tmp_path, LABELLED_NOTES), postgres.new_database()
    whole = path.read_bytes()
    for schema, content, cause in [
        (NOTES, whole, "from a newer Waypost"),
        (LABELLED_NOTES, whole[:-20_000] + bytes(20_000), "malformed"),
        (NOTES, b"", "holds no state"),
        (NOTES, b"text\n" * 100, "not a database"),
    ]:
        path.write_bytes(content)
        with pytest.raises(UserError, match=cause):
            migrate(schema, path, url, ignore)
    assert schemas(postgres, url) == []
