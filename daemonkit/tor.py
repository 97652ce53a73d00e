"""Starting a tor of our own, and controlling it or another with txtorcon.

``txtorcon.launch`` cannot be cancelled, shows bridge lines in ``ps`` and logs every exit as an
error, so the process is spawned here.
"""

import os
import re
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.internet.protocol import ProcessProtocol
from twisted.python.failure import Failure

from daemonkit import tor_keeper
from daemonkit.dialing import local_endpoint
from daemonkit.torrc import MissingProgram, TorError, bridge_settings, find_program, refusal, setting

__all__ = ["MissingProgram", "Progress", "Tor", "TorError", "TorTimeout"]

MAX_LOG_LINES = 1000
MAX_TRANSPORT_LOG_BYTES = 64 * 1024

_LISTENER = re.compile(r"Opened (Socks|Control) listener.* on (\S+)$")
# Tor sends no event when a transport fails to connect.
_TRANSPORT_FAILURE = re.compile(r'Proxy Client: unable to connect .*\("(.*)"\)$')
_EVENT_FIELD = re.compile(r'(\w+)=(?:"((?:[^"\\]|\\.)*)"|(\S*))')
# systemd's variables would make tor report its own readiness as ours.
_NOT_INHERITED = ("NOTIFY_SOCKET", "LISTEN_", "WATCHDOG_")


class TorTimeout(TorError):
    """Tor did not get there in the time allowed."""


@dataclass(frozen=True, slots=True)
class Progress:
    percent: int = 0
    tag: str = "starting"
    summary: str = "Starting"


async def connect_control(endpoint: IStreamClientEndpoint, password: str | None = None) -> Any:
    """An authenticated ``txtorcon.TorControlProtocol``."""
    from txtorcon import TorProtocolFactory

    try:
        control: Any = await endpoint.connect(TorProtocolFactory(password and (lambda: password)))
        try:
            await control.post_bootstrap
        except BaseException:
            control.post_bootstrap = Deferred().addErrback(lambda _: None)
            control.transport.abortConnection()
            raise
    except CancelledError:
        raise
    except Exception as error:
        # txtorcon's message for a lost connection quotes the command, and so perhaps the password.
        cause = " ".join(str(error).partition(" while running")[0].split())
        raise TorError(f"cannot use tor's control port: {cause}") from None
    return control


class Tor:
    """One run of tor. Use it with ``async with``, or call `stop`.

    ``torrc`` is the operator's extra lines. ``bridge`` may be anyone's text, and is the only way
    into the network if given. Without a ``data_dir``, tor starts afresh and keeps nothing.
    Raises MissingProgram, or TorError for a bridge line that cannot be used.
    """

    def __init__(
        self,
        reactor: Any,
        *,
        torrc: Sequence[str] = (),
        bridge: str | None = None,
        transport_arguments: Sequence[str] = (),
        data_dir: Path | None = None,
        socks: bool = True,
        on_progress: Callable[[Progress], object] = lambda progress: None,
    ) -> None:
        self.progress = Progress()
        self.version: str | None = None
        # Tor's words for the last connection that failed, such as "Connection refused".
        self.problem: str | None = None
        # These two may name the bridge, so they must not go to our own log.
        self.log: deque[str] = deque(maxlen=MAX_LOG_LINES)
        self.transport_log = ""
        # Set once tor runs: HOST:PORT for `make_http`, and a txtorcon.TorControlProtocol.
        self.socks: str | None = None
        self.control: Any = None

        self._program = find_program("tor")
        self._settings = [] if bridge is None else bridge_settings(bridge, transport_arguments)
        self._settings.append(f"SocksPort {'127.0.0.1:auto' if socks else 0}")
        self._reactor, self._torrc, self._data_dir = reactor, torrc, data_dir
        self._on_progress = on_progress
        self._process: _Process | None = None
        self._control_address: str | None = None
        self._exit_error: TorError | None = None
        self._change: Deferred[None] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.stop()

    def start(self, timeout: float = 60) -> Deferred[None]:
        """Run tor until it can be controlled. A failure or cancellation stops it."""
        return self._attempt(self._start(), timeout)

    def bootstrap(self, timeout: float, *, patient: bool = True) -> Deferred[None]:
        """Run tor until it reaches 100%. A failure or cancellation stops it.

        Unless ``patient``, the first `problem` is a failure, which suits a single bridge.
        """

        async def run() -> None:
            await self._start()
            await self._until(lambda: self.progress.percent == 100 or (self.problem and not patient))
            if self.progress.percent < 100:
                raise TorError(f"tor could not connect: {self.problem}")

        return self._attempt(run(), timeout)

    def stop(self) -> Deferred[None]:
        """Fires when tor, its transport and its temporary folder are gone."""
        if self._process is None:
            return succeed(None)
        self._read_transport_log()
        return self._process.end()

    def _attempt(self, steps: Coroutine[Any, Any, None], timeout: float) -> Deferred[None]:
        def timed_out(outcome: object, timeout: float) -> None:
            if isinstance(outcome, Failure):
                problem = f": {self.problem}" if self.problem else ""
                raise TorTimeout(f"tor reached only {self.progress.percent}% in {timeout:g} s{problem}")

        def clean_up(failure: Failure) -> Deferred[Any]:
            return self.stop().addBoth(lambda _: failure)

        attempt = Deferred.fromCoroutine(steps).addTimeout(timeout, self._reactor, timed_out)
        return attempt.addErrback(clean_up)

    async def _start(self) -> None:
        from txtorcon import TorProtocolError
        from txtorcon.torcontrolprotocol import TorDisconnectError

        if self._process is not None:
            return
        self._spawn()
        await self._until(lambda: self._control_address)
        self.control = await connect_control(local_endpoint(self._reactor, str(self._control_address)))
        self.version = self.control.version.split()[0]
        try:
            await self.control.queue_command("TAKEOWNERSHIP")
            await self.control.add_event_listener("STATUS_CLIENT", self._status_changed)
            # The network was off until now, so that no step of the bootstrap is missed.
            await self.control.set_conf("DisableNetwork", 0)
        except TorProtocolError as error:
            raise TorError(f"tor refused its configuration: {error.text}") from None
        except TorDisconnectError:
            raise self._exit_error or TorError("tor exited while it was starting") from None
        await self._until(lambda: self.socks or "SocksPort 0" in self._settings)

    def _spawn(self) -> None:
        folder = None
        try:
            folder = Path(tempfile.mkdtemp(prefix="waypost-tor-"))
            self._data_dir = self._data_dir or folder / "data"
            (folder / "defaults").write_text("\n".join([*self._torrc, ""]), "utf-8")
            (folder / "torrc").write_text("\n".join([*self._own_settings(folder), ""]))
            command = [self._program, "--defaults-torrc", f"{folder}/defaults", "-f", f"{folder}/torrc"]
            keeper = [sys.executable, "-I", "-S", tor_keeper.__file__, str(folder), *command]
            environment = {
                name: text for name, text in os.environ.items() if not name.startswith(_NOT_INHERITED)
            }
            process = _Process(self._line_received, self._exited)
            self._reactor.spawnProcess(process, sys.executable, keeper, environment)
        except OSError as error:
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)
            raise TorError(f"cannot start tor: {error.strerror}") from None
        self._process = process

    def _own_settings(self, folder: Path) -> list[str]:
        """These replace the operator's lines of the same name."""
        return [
            setting("DataDirectory", self._data_dir),
            setting("CookieAuthFile", folder / "cookie"),
            "CookieAuthentication 1",
            "ControlPort 127.0.0.1:auto",
            "DisableNetwork 1",
            "RunAsDaemon 0",
            "Log notice stdout",
            f"__OwningControllerProcess {os.getpid()}",
            *self._settings,
        ]

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self._exit_error is not None:
                raise self._exit_error
            self._change = Deferred(lambda _: setattr(self, "_change", None))
            await self._change

    def _changed(self) -> None:
        change, self._change = self._change, None
        if change is not None:
            change.callback(None)

    def _line_received(self, line: str) -> None:
        self.log.append(line)
        if listener := _LISTENER.search(line):
            if listener[1] == "Socks":
                self.socks = listener[2]
            else:
                self._control_address = listener[2]
        elif failure := _TRANSPORT_FAILURE.search(line):
            self.problem = failure[1]
        self._changed()

    def _status_changed(self, event: str) -> None:
        if event.split()[1:2] != ["BOOTSTRAP"]:
            return
        fields = {name: in_quotes or bare for name, in_quotes, bare in _EVENT_FIELD.findall(event)}
        progress = Progress(int(fields["PROGRESS"]), fields["TAG"], fields["SUMMARY"])
        if "WARNING" in fields:
            self.problem = fields["WARNING"]
        elif progress != self.progress:
            self.progress = progress
            self._on_progress(progress)
        self._changed()

    def _exited(self, status: int | None) -> None:
        reason = refusal(self.log)
        cause = f": {reason}" if reason else f" with status {status}"
        self._exit_error = TorError(f"tor exited{cause}")
        self._changed()

    def _read_transport_log(self) -> None:
        with suppress(OSError):
            for path in Path(str(self._data_dir), "pt_state").glob("*.log"):
                with path.open("rb") as file:
                    self.transport_log = file.read(MAX_TRANSPORT_LOG_BYTES).decode("utf-8", "replace")


class _Process(ProcessProtocol):
    transport: Any

    def __init__(self, on_line: Callable[[str], None], on_exit: Callable[[int | None], None]) -> None:
        self._on_line, self._on_exit = on_line, on_exit
        self._partial = b""
        self._waiting: list[Deferred[None]] | None = []

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in lines:
            self._on_line(line.decode("utf-8", "replace"))

    def processEnded(self, reason: Any) -> None:
        waiting, self._waiting = self._waiting or [], None
        self._on_exit(reason.value.exitCode)
        for ended in waiting:
            ended.callback(None)

    def end(self) -> Deferred[None]:
        if self._waiting is None:
            return succeed(None)
        self._waiting.append(Deferred())
        self.transport.closeStdin()
        return self._waiting[-1]
