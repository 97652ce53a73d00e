"""``waypost migrate``, between real daemons."""

import shlex
import shutil
import sqlite3
from contextlib import closing

import pytest

from routing.invariant import Receipt, TokenVerifier
from tests.routing.invariant.servers import Server, locate, register
from tests.support.daemons import run_waypost, wait_for
from tests.support.docs import code_blocks
from tests.support.needs import DATA
from tests.support.postgres import PASSWORD

BROKER = "invariant-broker"


def refusal(*arguments):
    result = run_waypost("migrate", *arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1), result.stderr
    assert PASSWORD not in result.stderr
    return result.stderr


def test_a_broker_moves_as_the_manual_says_and_stays_the_same_broker(daemons, postgres, tmp_path):
    for statement in code_blocks("postgresql", "sql")[0].splitlines():
        postgres.query(postgres.url(), statement)
    url_file = tmp_path / "url"
    url_file.write_text(code_blocks("postgresql", "text")[0].replace("5432", str(postgres.port)))
    old, server = daemons.start(BROKER), Server()
    receipt = Receipt(**register(old, server).json())
    server.die()
    verifier = TokenVerifier(server.id, receipt)
    last_nonce = verifier.verify(locate(old, server.id).json()["token"]).nonce
    command = code_blocks("postgresql", "sh")[0].replace("\\\n", "")
    places = {"/var/lib/waypost/invariant-broker": old.state_dir, "/etc/waypost/database-url": url_file}
    arguments = [places.get(word, word) for word in shlex.split(command)[2:]]

    assert "is running on" in refusal(*arguments)
    # This leaves the registration in the write-ahead log only.
    old.kill()
    result = run_waypost("migrate", *arguments)
    assert (result.returncode, result.stderr) == (0, "broker: 1 of 1 rows\nservers: 1 of 1 rows\n")
    assert "Copied 2 rows" in result.stdout

    new = daemons.start(BROKER, "--database-file", url_file)
    assert new.request("GET", "/id/").body.decode() == receipt.id
    assert verifier.verify(locate(new, server.id).json()["token"]).nonce > last_nonce
    wait_for(lambda: "is using that database" in refusal(*arguments))
    new.stop()
    wait_for(lambda: "already has records" in refusal(*arguments))


@pytest.mark.parametrize("daemon", ["delegated-routing", BROKER, "rdsys"])
def test_every_row_of_a_real_state_arrives(postgres, tmp_path, daemon):
    state, url = shutil.copytree(DATA / "state" / daemon, tmp_path / "state"), postgres.new_database()
    result = run_waypost("migrate", "--state-dir", state, "--database", url)
    assert result.returncode == 0, result.stderr
    with closing(sqlite3.connect(state / f"{daemon}.sqlite")) as source:
        tables = source.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        expected = {table: set(source.execute(f"SELECT * FROM {table}")) for (table,) in tables}
    assert any(expected.values())
    for table, rows in expected.items():
        assert set(postgres.query(url, f"SELECT * FROM {daemon.replace('-', '_')}.{table}")) == rows


def test_mistakes(tmp_path, monkeypatch):
    url = f"postgresql://user:{PASSWORD}@127.0.0.1:1/db"
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    assert "give --state-dir" in refusal("--database", url)
    assert f"{tmp_path} has no rdsys.sqlite" in refusal("rdsys", "--database", url)
    assert "see --help" in refusal(url)
    assert "unrecognized arguments" in refusal("rdsys", "--database", url, url)
    for name in ("rdsys", BROKER):
        shutil.copy(DATA / "state" / BROKER / f"{BROKER}.sqlite", tmp_path / f"{name}.sqlite")
    assert "name the one to copy" in refusal("--state-dir", tmp_path, "--database", url)
    assert "Connection refused" in refusal(BROKER, "--database", url)
