"""The options that every daemon takes."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import platformdirs
from twisted.python import usage

from daemonkit import VERSION
from daemonkit.addresses import split_host_port
from daemonkit.errors import UserError
from daemonkit.textfile import read_lines
from daemonkit.web.limits import Limits

_Number = TypeVar("_Number", int, float)


def _bounded(parse: Callable[[str], _Number], least: _Number, expected: str) -> Callable[[str], _Number]:
    def coerce(text: str) -> _Number:
        try:
            value = parse(text)
        except ValueError:
            raise ValueError(f"expected {expected}") from None
        if not least <= value < math.inf:
            raise ValueError(f"expected {expected}")
        return value

    return coerce


whole_number = _bounded(int, 0, "a whole number, 0 or more")
positive_number = _bounded(int, 1, "a whole number, 1 or more")
seconds = _bounded(float, 0.001, "a number of seconds above 0")


def one_of(*choices: str) -> Callable[[str], str]:
    def coerce(text: str) -> str:
        if text not in choices:
            raise ValueError(f"expected {' or '.join(choices)}")
        return text

    return coerce


def _not_empty(text: str) -> str:
    if not text.strip():
        raise ValueError("the value is empty")
    return text


def path(text: str) -> Path:
    """Absolute, since twistd may change directory. An unset shell variable is refused, not taken for "."."""
    return Path(_not_empty(text)).absolute()


def _tor_address(text: str) -> str:
    """The forms that `daemonkit.dialing.local_endpoint` takes, checked without the cost of importing it."""
    if not _not_empty(text).startswith(("unix:", "/")):
        try:
            split_host_port(text.removeprefix("tcp:") if ":" in text else f":{text}")
        except ValueError:
            raise ValueError("expected HOST:PORT, a port, or the path of a Unix socket") from None
    return text


def _torrc_lines(text: str) -> list[str]:
    return [line for _, line in read_lines(path(text), trailing_comments=False)]


class _NamedParameter:
    """Twisted's own message for a bad value does not say which option had it."""

    def __init__(self, options: usage.Options, coerce: Callable[[str], object]) -> None:
        self._options, self._coerce = options, coerce

    def __call__(self, name: str, text: str) -> None:
        try:
            self._options[name] = self._coerce(text)
        except ValueError as error:
            raise usage.UsageError(f"--{name}: {error}") from None


class DaemonOptions(usage.Options):
    """A subclass names its ``command`` and adds its own options. Any mistake exits with one line."""

    command: str

    optParameters: list[list[Any]] = [
        ["state-dir", None, None, "Where state is kept (default: $STATE_DIRECTORY, else your data).", path],
        ["http", None, "lean", "The HTTP server: lean, or stock for twisted.web.", one_of("lean", "stock")],
        ["trusted-hops", None, 0, "How many reverse proxies stand in front of the daemon.", whole_number],
        ["max-connections", None, Limits().connections, "The most open connections.", positive_number],
        ["cert", None, None, "A PEM certificate chain, to serve TLS. SIGHUP reloads it.", path],
        ["key", None, None, "The PEM private key for --cert.", path],
        ["tor-control", None, None, "For --onion: the control port of a running tor.", _tor_address],
        ["tor-password-file", None, None, "The password of --tor-control, if it has no cookie.", path],
        ["torrc", None, None, "A file of extra lines for any tor that the daemon starts.", _torrc_lines],
        ["tor-socks", None, "127.0.0.1:9050", "The SOCKS port that leads to .onion URLs.", _tor_address],
    ]
    optFlags: list[list[Any]] = [
        ["onion", None, "Also publish an onion service. Starts a tor unless --tor-control is given."],
        ["unsafe-logging", None, "Log the messages of unexpected errors, which may quote a request."],
    ]

    def __init__(self) -> None:
        super().__init__()
        self["listen"] = []
        self["torrc"] = []
        for handler in self._dispatch.values():
            if isinstance(handler, usage.CoerceParameter):
                handler.dispatch = _NamedParameter(self, handler.coerce)  # type: ignore[method-assign]

    def opt_listen(self, endpoint: str) -> None:
        """A Twisted endpoint string or HOST:PORT to listen on. Repeat it for several."""
        self["listen"].append(endpoint)

    def opt_version(self) -> None:
        """Show Waypost's version and exit."""
        print(f"waypost {VERSION}")
        raise SystemExit(0)

    def parseArgs(self, *arguments: str) -> None:
        if arguments:
            raise usage.UsageError("every argument must follow an option; see --help")

    def parseOptions(self, options: Sequence[str] | None = None) -> None:
        try:
            super().parseOptions(options)
            self._check_combinations()
        except (usage.UsageError, UserError) as error:
            raise SystemExit(f"{self.command}: {error}") from None

    def _check_combinations(self) -> None:
        for option, needed in (("tor-control", "onion"), ("tor-password-file", "tor-control")):
            if self[option] is not None and not self[needed]:
                raise UserError(f"--{option} has no effect without --{needed}")
        # twistd applies these after makeService, by when root owns the state and paths are resolved.
        for option in ("uid", "chroot"):
            if self.parent is not None and self.parent.get(option) is not None:
                raise UserError(f"twistd's --{option} is not supported; start twistd as the daemon's user")

    @property
    def state_dir(self) -> Path:
        chosen = self["state-dir"] or os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        return Path(chosen or platformdirs.user_data_path("waypost") / self.command).absolute()


class DatabaseOptions(DaemonOptions):
    """For daemons whose records may live in PostgreSQL."""

    optParameters: list[list[Any]] = [
        ["database", None, None, "A postgresql:// URL, to share records between instances.", _not_empty],
        ["database-file", None, None, "A file that holds the --database URL, to keep it out of ps.", path],
    ]

    def _check_combinations(self) -> None:
        super()._check_combinations()
        if self["database"] and self["database-file"]:
            raise UserError("give --database or --database-file, but not both")
