"""What every benchmark needs: its settings, a way to report, and servers to measure."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).parents[1]
_Size = TypeVar("_Size")


@dataclass(frozen=True)
class Figure:
    """One measured number. ``must`` and ``aim`` are upper bounds, unless ``higher_is_better``."""

    name: str
    value: float
    unit: str = ""
    must: float | None = None
    aim: float | None = None
    higher_is_better: bool = False

    def reaches(self, bound: float) -> bool:
        return self.value >= bound if self.higher_is_better else self.value <= bound


@dataclass(frozen=True)
class Server:
    """A process that listens on loopback. Its costs include those of its living descendants."""

    port: int
    pid: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def cpu_seconds(self) -> float:
        return sum(time.clock_gettime(_cpu_clock(pid)) for pid in _family(self.pid))

    def resident_bytes(self) -> int:
        return self._memory("VmRSS")

    def peak_bytes(self) -> int:
        return self._memory("VmHWM")

    def _memory(self, field: str) -> int:
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in _family(self.pid))
        lines = (line for status in statuses for line in status.splitlines() if line.startswith(field))
        return sum(int(line.split()[1]) for line in lines) * 1024


@dataclass(frozen=True)
class Settings:
    # An empty folder for this benchmark alone, removed afterwards.
    scratch: Path
    # Tiny sizes, to show that the benchmark runs. Its figures then mean nothing.
    smoke: bool = False
    # Another server to measure in place of ours. A module that can do so sets TAKES_TARGET = True.
    target: Server | None = None

    def size(self, full: _Size, smoke: _Size) -> _Size:
        return smoke if self.smoke else full


def _cpu_clock(pid: int) -> int:
    """The id that clock_getcpuclockid gives on Linux. It counts nanoseconds, and /proc only ticks."""
    return (~pid << 3) | 2


def _family(pid: int) -> list[int]:
    pids = [pid]
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(FileNotFoundError, ProcessLookupError):
            for child in children.read_text().split():
                pids += _family(int(child))
    return pids


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def running(command: Sequence[object], port: int, log: Path, *, pinned: bool = False) -> Iterator[Server]:
    """Run ``command`` for the block, from when ``port`` accepts. ``pinned`` gives it a core of its own."""
    cores = os.sched_getaffinity(0)
    reserved = {max(cores)} if pinned else cores
    os.sched_setaffinity(0, reserved)
    try:
        with log.open("ab") as output:
            process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, cwd=ROOT)
        os.sched_setaffinity(0, (cores - reserved) or cores)
        try:
            _await_port(process, port, log)
            yield Server(port, process.pid)
        finally:
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
    finally:
        os.sched_setaffinity(0, cores)


@contextmanager
def daemon(
    settings: Settings, name: str, *arguments: object, pinned: bool = False, state_dir: Path | None = None
) -> Iterator[Server]:
    """One of our daemons, on a free port, by default with a new state directory."""
    port = free_port()
    state_dir = state_dir or settings.scratch / f"{name}-{port}"
    command = [sys.executable, "-m", "waypost", name, "--listen", f"127.0.0.1:{port}"]
    command += ["--state-dir", str(state_dir), *map(str, arguments)]
    with running(command, port, settings.scratch / f"{name}-{port}.log", pinned=pinned) as server:
        yield server


def _await_port(process: "subprocess.Popen[bytes]", port: int, log: Path) -> None:
    deadline = time.monotonic() + 120
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return
        time.sleep(0.01)
    raise RuntimeError(f"the server did not start:\n{log.read_text(errors='replace')[-2000:]}")
