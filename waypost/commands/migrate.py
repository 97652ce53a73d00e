"""``waypost migrate``: moves a daemon's records from SQLite to PostgreSQL."""

import argparse
import fcntl
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from daemonkit.errors import UserError
from daemonkit.options import DaemonOptions
from daemonkit.storage import Schema, require_postgres
from daemonkit.textfile import read_token

_SCHEMA_MODULES = {
    "delegated-routing": "routing.ipfs.schema",
    "invariant-broker": "routing.invariant.store",
    "rdsys": "rdsys.store",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # argparse quotes what it does not understand, which may be a URL with its password.
        cause = message.partition(":")[0] if "://" in message or "password" in message else message
        raise UserError(f"{cause}; see --help")


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser("waypost migrate", description="Copy a stopped daemon's SQLite state into PostgreSQL.")
    parser.add_argument(
        "daemon", nargs="?", choices=_SCHEMA_MODULES, help="default: the one whose state is in --state-dir"
    )
    parser.add_argument("--state-dir", type=Path, metavar="DIR", help="default: the daemon's own default")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--database", metavar="URL", help="the postgresql:// URL to copy to")
    target.add_argument("--database-file", type=Path, metavar="FILE", help="a file that holds the URL")
    return parser.parse_args(arguments)


def _find_state(daemon: str | None, directory: Path | None) -> tuple[Schema, Path]:
    if daemon is None and directory is None:
        raise UserError(f"give --state-dir, or name one of {', '.join(_SCHEMA_MODULES)}")
    if directory is None:
        options = DaemonOptions()
        options.command = str(daemon)
        directory = options.state_dir
    schemas = [
        import_module(_SCHEMA_MODULES[name]).SCHEMA for name in ([daemon] if daemon else _SCHEMA_MODULES)
    ]
    found = [schema for schema in schemas if (directory / schema.file_name).is_file()]
    if not found:
        raise UserError(f"{directory} has no {' or '.join(schema.file_name for schema in schemas)}")
    if len(found) > 1:
        names = " and ".join(schema.name for schema in found)
        raise UserError(f"{directory} has the state of {names}; name the one to copy")
    return found[0], directory


@contextmanager
def _daemon_kept_out(name: str, directory: Path) -> Iterator[None]:
    path = directory / f"{name}.lock"
    # A restored backup has none, and one made by root would shut the daemon's own user out.
    if not path.exists():
        yield
        return
    with path.open("rb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"{name} is running on {directory}; stop it first, or its writes are lost"
            ) from None
        yield


class _ProgressLines:
    """A line for each tenth of a table."""

    def __init__(self) -> None:
        self._shown: tuple[str, int] | None = None

    def __call__(self, table: str, copied: int, total: int) -> None:
        step = table, copied * 10 // max(total, 1)
        if step != self._shown and (step[1] or not total):
            self._shown = step
            print(f"{table}: {copied:,} of {total:,} rows", file=sys.stderr, flush=True)


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    require_postgres()
    from daemonkit.storage.postgres.migration import migrate

    url = read_token(options.database_file) if options.database_file else options.database
    try:
        schema, directory = _find_state(options.daemon, options.state_dir)
        with _daemon_kept_out(schema.name, directory):
            counts = migrate(schema, directory / schema.file_name, url, _ProgressLines())
    except OSError as error:
        raise UserError(f"{error.filename}: {error.strerror}") from None
    print(f"Copied {sum(counts.values()):,} rows of {schema.name}, and each table's count matches.")
    print(f"Start {schema.name} with this database from now on. {schema.file_name} is left as it was.")
    return 0
