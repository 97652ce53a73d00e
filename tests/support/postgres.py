"""Debian's real PostgreSQL on loopback, and fixtures that put a store on each engine in turn.

Each fixture stands alone, so a conftest imports only those that its tests name.
"""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from daemonkit.storage import open_database
from tests.support.daemons import wait_for
from tests.support.needs import lacking
from tests.support.network import free_port

PASSWORD = "pg-secret-4711"
_SERVER = pytest.StashKey()
# Killing a process loses nothing that it has written, so the tests need no fsync.
_SETTINGS = ["fsync=off", "shared_buffers=16MB", "listen_addresses=127.0.0.1", "unix_socket_directories="]


class Postgres:
    """A server of our own, whose databases do not sort text in byte order unless asked to."""

    def __init__(self, settings=_SETTINGS):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        self._bin = (
            found[-1].parent if found else lacking("PostgreSQL is missing: apt-get install postgresql")
        )
        self._settings = settings
        self._names = (f"test{number}" for number in itertools.count())
        self._frozen = []
        self.port = free_port()
        # PostgreSQL refuses to run as root, and its own user cannot enter pytest's folders.
        self._directory = Path(tempfile.mkdtemp(prefix="waypost-postgres-"))
        self._run_as = {"cwd": self._directory}
        if os.geteuid() == 0:
            shutil.chown(self._directory, "postgres")
            self._run_as |= {"user": "postgres", "group": "postgres", "extra_groups": []}
        (self._directory / "password").write_text(PASSWORD)
        (self._directory / "password").chmod(0o644)
        options = "--no-sync --username=waypost --pwfile=password --auth=scram-sha-256 --encoding=UTF8"
        locale = "--locale=C --locale-provider=icu --icu-locale=en"
        command = [self._bin / "initdb", *options.split(), *locale.split(), "data"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._run_as)
        self.start()

    def url(self, database="postgres"):
        return f"postgresql://waypost:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        """The URL of an empty database."""
        name = next(self._names)
        self.query(self.url(), f"CREATE DATABASE {name} {options}")
        return self.url(name)

    @staticmethod
    def query(url, sql):
        import psycopg

        with psycopg.connect(url, autocommit=True) as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def start(self):
        """Also restarts, on the same port and with the same data."""
        settings = [f"--{setting}" for setting in [f"port={self.port}", *self._settings]]
        log = self._directory / "log"
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [self._bin / "postgres", "-D", "data", *settings], stderr=output, **self._run_as
            )

        def ready():
            assert self._process.poll() is None, log.read_text()
            return "ready to accept connections" in log.read_text()

        wait_for(ready, 60, "PostgreSQL to start")

    def freeze(self):
        """Stop every process, so that connections stay open and nothing answers."""
        pid = self._process.pid
        os.kill(pid, signal.SIGSTOP)
        wait_for(lambda: _state(pid) == "T", what="PostgreSQL to stop")
        self._frozen = [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]
        self._signal(signal.SIGSTOP)

    def thaw(self):
        self._signal(signal.SIGCONT)
        self._frozen = []

    def kill(self):
        """kill -9 of every process."""
        self.freeze()
        self._signal(signal.SIGKILL)
        self._process.wait()
        wait_for(lambda: all(_state(pid) in "ZX" for pid in self._frozen), what="PostgreSQL to die")
        self._frozen = []

    def _signal(self, number):
        for pid in self._frozen:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def revive(self):
        self.thaw()
        if self._process.poll() is not None:
            self.start()

    def close(self):
        self.thaw()
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()
        shutil.rmtree(self._directory)


def _state(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except OSError:
        return "X"


def _shared_server(request):
    """One server for each test process, which is running again by the end of each test."""
    stash = request.config.stash
    if _SERVER not in stash:
        stash[_SERVER] = Postgres()
        request.config.add_cleanup(stash[_SERVER].close)
    request.addfinalizer(stash[_SERVER].revive)
    return stash[_SERVER]


@pytest.fixture
def postgres(request):
    """The server: ``new_database()``, ``kill()`` and ``start()``, ``freeze()`` and ``thaw()``."""
    return _shared_server(request)


class Engine:
    """One empty database, in SQLite or PostgreSQL."""

    def __init__(self, name, location):
        self.name, self.location = name, location
        self._opened = []

    @property
    def arguments(self):
        """What a daemon needs on its command line to use this engine."""
        return ["--database", self.location] if self.name == "postgres" else []

    def open(self, schema):
        """A started IDatabase on the real reactor. Opening again gives another on the same data."""
        from twisted.internet import reactor

        database = open_database(reactor, schema, self.location)
        database.startService()
        self._opened.append(database)
        return database

    def close(self):
        for database in self._opened:
            if database.running:
                database.stopService()


@pytest.fixture(params=["sqlite", "postgres"])
def engine(request, tmp_path):
    """Each `Engine` in turn. For only one: ``parametrize("engine", ["postgres"], indirect=True)``."""
    location = tmp_path if request.param == "sqlite" else _shared_server(request).new_database()
    engine = Engine(request.param, location)
    yield engine
    engine.close()
