"""``waypost demo``: starts every exhibit, says what to try, and stops them all together."""

import argparse
import http.client
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from importlib import import_module
from pathlib import Path
from urllib.parse import urlsplit

from daemonkit.errors import UserError
from waypost.demo import Exhibit

_PARTS = ("snowflake", "bridges", "ooni", "ipfs", "invariant")
_START_SECONDS = 90
_STOP_SECONDS = 15


class _Running:
    def __init__(self, exhibit: Exhibit, directory: Path) -> None:
        self.exhibit = exhibit
        self._log = directory / f"{exhibit.name.replace(' ', '-')}.log"
        address = urlsplit(exhibit.url)
        self._address = address.hostname or "", address.port or 80
        with self._log.open("wb") as log:
            command = [sys.executable, *exhibit.arguments]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def require_alive(self) -> None:
        if self.process.poll() is not None:
            last_words = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise UserError(f"{self.exhibit.name} has stopped: {last_words or 'it logged nothing'}")

    def wait_until_healthy(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not self._is_healthy():
            self.require_alive()
            if time.monotonic() > deadline:
                raise UserError(f"{self.exhibit.name} did not start within {_START_SECONDS} s")
            time.sleep(0.05)

    def _is_healthy(self) -> bool:
        try:
            with closing(http.client.HTTPConnection(*self._address, timeout=5)) as connection:
                connection.request("GET", "/healthz")
                return connection.getresponse().status == 200
        except (OSError, http.client.HTTPException):
            return False


def _exhibits(directory: Path) -> Iterator[Exhibit]:
    for part in _PARTS:
        folder = directory / part
        folder.mkdir(parents=True, exist_ok=True)
        yield from import_module(f"waypost.demo.{part}").prepare(folder)


def _stop(started: list[_Running]) -> None:
    # A second Ctrl-C must not leave the rest running.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for each in started:
        each.process.terminate()
    for each in started:
        try:
            each.process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            each.process.kill()
            each.process.wait()


def _show(directory: Path, started: list[_Running]) -> None:
    for exhibit in _exhibits(directory):
        started.append(_Running(exhibit, directory))
        started[-1].wait_until_healthy()
        print(f"{exhibit.name:<19}{exhibit.url}")
        print(*(f"    {_runnable(command)}\n" for command in exhibit.suggestions), sep="", flush=True)
    print(f"Logs and sample data are in {directory}\nAll are running. Ctrl-C stops them.", flush=True)
    while True:
        time.sleep(0.5)
        for each in started:
            each.require_alive()


def _runnable(command: str) -> str:
    """The user's other terminal may not have this environment on its PATH."""
    script = Path(sys.executable).with_name("waypost")
    return f"{script}{command[7:]}" if command.startswith("waypost ") and script.exists() else command


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("waypost demo", description="Run every daemon on loopback.")
    parser.add_argument("--directory", type=Path, help="keep data and logs here (default: a temporary one)")
    chosen = parser.parse_args(arguments).directory
    for stop_signal in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop_signal, signal.default_int_handler)
    started: list[_Running] = []
    with ExitStack() as cleanup:
        directory = chosen or cleanup.enter_context(tempfile.TemporaryDirectory(prefix="waypost-demo-"))
        cleanup.callback(_stop, started)
        try:
            _show(Path(directory).absolute(), started)
        except OSError as error:
            raise UserError(f"{error.filename}: {error.strerror}") from None
        except KeyboardInterrupt:
            print("\nStopping.")
    return 0
