"""Fills a state directory while no daemon is using it, for the demo and the benchmarks."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from daemonkit.storage.sqlite import SqliteDatabase, connect
from routing.ipfs import changes
from routing.ipfs.announcements import Announcement
from routing.ipfs.schema import SCHEMA
from routing.ipfs.writer import Caps, apply_all


def seed(state_dir: Path, announcements: Sequence[Announcement], now: int) -> None:
    state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    database = SqliteDatabase(None, SCHEMA, state_dir / SCHEMA.file_name)
    with closing(connect(database.path)) as connection:
        # A cache that holds all that is written spares a large fill most of its I/O.
        connection.execute("PRAGMA cache_size = -500000")
        connection.execute("BEGIN")
        apply_all(Caps(), [partial(changes.announce, announcements=announcements, now=now)], connection)
        connection.execute("COMMIT")
