"""``--workers``: one process binds the ports, and keeps several brokers accepting on them."""

import os
import re
import secrets
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import Factory, ProcessProtocol
from twisted.logger import Logger, LogLevel
from twisted.python.failure import Failure

from daemonkit.daemon import Daemon
from daemonkit.errors import UserError, quoted
from daemonkit.listening import describe
from snowflake_broker.options import DEFAULT_LISTENER, BrokerOptions

# Just under the 15 s within which SIGTERM ends a daemon.
KILL_AFTER_SECONDS = 14
MAX_RESTART_SECONDS = 10

_VARIABLE = "WAYPOST_WORKER"
_FIRST_DESCRIPTOR = 3
_LOG_LINE = re.compile(r"\S+ \[[^]]*?(?:#(debug|info|warn|error|critical))?\] (.*)")
_log = Logger()


@dataclass(frozen=True)
class Worker:
    """What a worker is told of its place."""

    number: int
    # Shared by the workers of one supervisor.
    family: str
    supervisor: int
    ports: int

    @classmethod
    def of_this_process(cls) -> "Worker | None":
        if _VARIABLE not in os.environ:
            return None
        number, family, supervisor, ports = os.environ.pop(_VARIABLE).split()
        return cls(int(number), family, int(supervisor), int(ports))

    def adjust(self, options: BrokerOptions) -> None:
        """The first worker does what must be done once, and keeps its state where a lone broker would."""
        options["listen"] = [f"fd:{_FIRST_DESCRIPTOR + index}" for index in range(self.ports)]
        if self.number > 1:
            options["state-dir"] = options.state_dir / f"worker-{self.number}"
            options["metrics-log"], options["onion"] = None, False

    def stop_if_orphaned(self, reactor: Any) -> None:
        if os.getppid() != self.supervisor and reactor.running:
            with suppress(RuntimeError):
                reactor.stop()


class Supervisor(Daemon):
    options: BrokerOptions

    def prepare(self) -> None:
        options = self.options
        options.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._descriptors = [self._bind(endpoint) for endpoint in self.endpoints(DEFAULT_LISTENER)]
        self._family = secrets.token_hex(8)
        self._processes = [_Process(self, number) for number in range(1, options["workers"] + 1)]
        self._has_served = False
        self.on_reload(lambda: gatherResults([process.reload() for process in self._processes]))

    def _bind(self, endpoint: str) -> int:
        factory = Factory()
        factory.noisy = False
        port: Any = self.listen(endpoint, factory)
        if getattr(port, "factory", None) is not factory:
            raise UserError(f"workers cannot share {quoted(endpoint)}; for TLS, give --cert and --key")
        port.stopReading()
        self.urls.append(describe(port, secure=self.options["cert"] is not None))
        return int(port.fileno())

    def _announce(self) -> None:
        """Put off until every worker serves."""
        for process in self._processes:
            self.spawn(process)

    def spawn(self, process: "_Process") -> None:
        if not self.running:
            return
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        environment[_VARIABLE] = f"{process.number} {self._family} {os.getpid()} {len(self._descriptors)}"
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        command = [sys.executable, "-P", "-m", "twisted", "--log-format=text", self.options.command]
        ports = dict(enumerate(self._descriptors, _FIRST_DESCRIPTOR))
        try:
            self.reactor.spawnProcess(
                process,
                sys.executable,
                [*command, *self.options.arguments],
                environment,
                str(self.options.directory),
                childFDs={0: "w", 1: "r", 2: "r", **ports},
            )
        except OSError as error:
            self.ended(process, f"could not start: {error.strerror}")

    def became_ready(self) -> None:
        if not self._has_served and all(process.is_ready for process in self._processes):
            self._has_served = True
            super()._announce()

    def ended(self, process: "_Process", how: str) -> None:
        if not self.running:
            return
        if not self._has_served:
            # What stops a worker now is a mistake in the options or files, which a restart would not mend.
            self._kill_all()
            print(process.last_words or f"{self.options.command}: a worker {how}", file=sys.__stderr__)
            os._exit(1)
        delay = process.next_restart_delay()
        _log.error(
            "Worker {number} {how}, and restarts in {delay:g} s", number=process.number, how=how, delay=delay
        )
        self.reactor.callLater(delay, self.spawn, process)

    def stopService(self) -> Deferred[None]:
        stopped = super().stopService()
        self.running = False
        ends = gatherResults([process.terminate() for process in self._processes])
        self.reactor.callLater(KILL_AFTER_SECONDS, self._kill_all)
        return ends.addCallback(lambda _: stopped)

    def _kill_all(self) -> None:
        for process in self._processes:
            process.signal("KILL")


class _Process(ProcessProtocol):
    """One worker through all its restarts. Its log becomes ours, and tells us how far it has come."""

    transport: Any

    def __init__(self, supervisor: Supervisor, number: int) -> None:
        self.number = number
        self.is_ready = False
        self.last_words = ""
        self._supervisor = supervisor
        self._unfinished_lines: dict[int, bytes] = {}
        self._started = self._delay = 0.0
        self._missed_reload = False
        self._reloaded: list[Deferred[None]] = []
        self._ended: list[Deferred[None]] = []

    def connectionMade(self) -> None:
        self._started = time.monotonic()

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        *lines, self._unfinished_lines[childFD] = (self._unfinished_lines.get(childFD, b"") + data).split(
            b"\n"
        )
        for line in lines:
            self._heard(line.decode(errors="replace"))

    def _heard(self, line: str) -> None:
        logged = _LOG_LINE.fullmatch(line)
        level, text = logged.groups("info") if logged else ("error", line)
        if text.startswith(f"{BrokerOptions.command} is listening on ") and ".onion" not in text:
            self._become_ready()
        elif text == "Finished reloading":
            _fire(self._reloaded)
        else:
            self.last_words = text
            _log.emit(LogLevel.levelWithName(level), "Worker {number}: {text}", number=self.number, text=text)

    def _become_ready(self) -> None:
        self.is_ready = True
        if self._missed_reload:
            self._missed_reload = False
            self.signal("HUP")
        self._supervisor.became_ready()

    def processEnded(self, reason: Failure) -> None:
        self.transport, self.is_ready = None, False
        _fire(self._reloaded)
        _fire(self._ended)
        signal, status = getattr(reason.value, "signal", None), getattr(reason.value, "exitCode", None)
        self._supervisor.ended(self, f"got signal {signal}" if signal else f"exited with status {status}")

    def next_restart_delay(self) -> float:
        was_steady = time.monotonic() - self._started > MAX_RESTART_SECONDS
        self._delay = min(MAX_RESTART_SECONDS, max(0.25, 0 if was_steady else self._delay * 2))
        return self._delay

    def signal(self, name: str) -> None:
        if self.transport is not None:
            with suppress(ProcessExitedAlready):
                self.transport.signalProcess(name)

    def reload(self) -> Deferred[None]:
        # SIGHUP would kill a worker that is still starting.
        self._missed_reload = not self.is_ready
        return self._signal_and_wait("HUP", self._reloaded, self.is_ready)

    def terminate(self) -> Deferred[None]:
        return self._signal_and_wait("TERM", self._ended, self.transport is not None)

    def _signal_and_wait(self, name: str, waiters: list[Deferred[None]], can_hear: bool) -> Deferred[None]:
        done: Deferred[None] = Deferred()
        if can_hear:
            waiters.append(done)
            self.signal(name)
        else:
            done.callback(None)
        return done


def _fire(waiters: list[Deferred[None]]) -> None:
    fired, waiters[:] = list(waiters), []
    for waiter in fired:
        waiter.callback(None)
