"""One load as the backend would do it, on a copy of its state in memory."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from daemonkit.errors import UserError
from daemonkit.storage.sqlite import connect, upgrade
from rdsys.assigning import Assigner
from rdsys.authority.reader import AuthorityReader
from rdsys.config import BackendConfig
from rdsys.go_state import read_go_state
from rdsys.inventory import Inventory, Load, Stock
from rdsys.store import NOTHING_KNOWN, SCHEMA, Tables


def dry_run(
    config: BackendConfig, state_dir: Path | None, now: float, warn: Callable[[str], object]
) -> tuple[Inventory, Stock]:
    """Raises UserError. The backend may be running on ``state_dir`` meanwhile."""
    inventory, reading = Inventory(config), AuthorityReader().read(config, now)
    for problem in reading.problems:
        warn(problem)
    with closing(connect(":memory:")) as memory:
        if state_dir is not None:
            _copy(state_dir / SCHEMA.file_name, memory)
        upgrade(memory, SCHEMA, None)
        tables = Tables(memory)
        read_go_state(config, warn).merge_into(tables, config, now)
        pools = Assigner(config).assign(tables, inventory.applicants(config, reading, everyone=True))
        changes = tables.changes_after(NOTHING_KNOWN)
    return inventory, inventory.update(now, changes, Load(config, reading, pools)).stock


def _copy(path: Path, memory: sqlite3.Connection) -> None:
    # With no log there is no writer, and opening it normally would leave behind a log that we own.
    uri = f"{path.absolute().as_uri()}?mode=ro&immutable={int(not os.path.exists(f'{path}-wal'))}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as stored:
            SCHEMA.steps_after(stored.execute("PRAGMA user_version").fetchone()[0], path)
            stored.backup(memory)
    except sqlite3.DatabaseError as error:
        raise UserError(f"cannot open {path}: {error}") from None
