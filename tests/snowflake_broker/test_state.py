"""The state directory that every release must open."""

import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

from twisted.internet import reactor
from twisted.internet.task import Clock

from daemonkit.storage import MemoryDatabase, open_database
from snowflake_broker.metrics.archive import SCHEMA
from tests.snowflake_broker.memory import MemoryBroker
from tests.snowflake_broker.running import BROKER
from tests.snowflake_broker.support import poll_body
from tests.support.daemons import run_waypost
from tests.support.needs import DATA

STATE = DATA / "state" / BROKER


def test_the_state_of_the_first_release_opens(tmp_path):
    """It was saved at noon on its second day. Each day had the same two proxies and nine denied clients."""
    clock, state = Clock(), shutil.copytree(STATE, tmp_path / "state")
    clock.advance(datetime(2026, 1, 2, 13, tzinfo=UTC).timestamp())
    database = MemoryDatabase(SCHEMA)
    with closing(sqlite3.connect(open_database(reactor, SCHEMA, state).path)) as upgraded:
        upgraded.backup(database.connection)
    broker = MemoryBroker(clock=clock, database=database)
    first = broker.metrics()
    broker.post("/proxy", poll_body("sid", Type="webext"), address="192.0.2.1")
    clock.advance(12 * 3600)
    second = broker.metrics()
    assert first.pop("snowflake-stats-end") == "2026-01-02 00:00:00 (86400 s)"
    assert second.pop("snowflake-stats-end") == "2026-01-03 00:00:00 (86400 s)"
    assert {line: value for line, value in first.items() if value not in ("", "0")} == {
        "snowflake-ips": "??=2",
        "snowflake-ips-total": "2",
        "snowflake-ips-webext": "2",
        "snowflake-ips-nat-unrestricted": "2",
        "snowflake-idle-count": "8",
        "snowflake-proxy-poll-without-relay-url-count": "8",
        "client-denied-count": "16",
        "client-restricted-denied-count": "16",
        "client-http-count": "16",
        "client-http-ips": "??=16",
    }
    assert second == first


def test_a_newer_schema_is_refused(tmp_path):
    state = shutil.copytree(STATE, tmp_path / "state")
    with closing(sqlite3.connect(state / "snowflake-broker.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    result = run_waypost(BROKER, "--state-dir", state)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "newer" in result.stderr
