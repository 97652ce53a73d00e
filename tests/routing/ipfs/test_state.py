"""A state directory of the first release, which every later one must open."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from routing.ipfs import verify_record
from tests.routing.ipfs.rig import Rig
from tests.routing.ipfs.samples import CID, GRAPHSYNC, HOUR, NOW, QUIC, TCP, cid, peer_key, read_record
from tests.support.daemons import run_waypost
from tests.support.needs import DATA

ALICE, BOB = peer_key(1), peer_key(2)


@pytest.fixture
def state_dir(tmp_path):
    return shutil.copytree(DATA / "state" / "delegated-routing", tmp_path / "state")


def test_it_opens_whole_in_sqlite_and_after_waypost_migrate(state_dir, engine):
    if engine.arguments:
        result = run_waypost("migrate", "--state-dir", state_dir, *engine.arguments)
        assert "Copied 11 rows of delegated-routing" in result.stdout, result.stderr
    rig = Rig(engine.location if engine.arguments else state_dir)
    alice = read_record(ALICE, [TCP, QUIC], Note="é")
    deal = GRAPHSYNC | {"Protocols": ["transport-graphsync-filecoinv1"]}
    try:
        assert rig.rows() == (4, 3, 1)
        assert rig.providers(cid=cid("other")) == rig.peers(ALICE.peer_id) == [alice]
        assert sorted(rig.providers(), key=len) == [deal, read_record(BOB), alice]
        record = verify_record(ALICE.ipns_name, rig.get(f"ipns/{ALICE.ipns_name}").body, NOW)
        assert (record.value.decode(), record.sequence) == (f"/ipfs/{CID}", 7)
        rig.announce(ALICE, Timestamp=NOW * 1000 - 1, Addrs=[])
        rig.pump(HOUR)
        rig.tidy()
        assert sorted(rig.providers(), key=len) == [deal, alice]
        assert [rig.metric("stored", what=what) for what in ("records", "names")] == [3, 1]
    finally:
        rig.database.stopService()


def test_a_newer_schema_is_refused(state_dir):
    with closing(sqlite3.connect(state_dir / "delegated-routing.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    result = run_waypost("delegated-routing", "--state-dir", state_dir, "--listen", "127.0.0.1:0")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "schema version 99, from a newer Waypost" in result.stderr
