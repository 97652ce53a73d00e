"""Configuration for a tor that we start, written so that no one's text can add a line to it."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable, Sequence

from daemonkit.errors import UserError, quoted

MAX_BRIDGE_LINE = 4096

_OBFS = ("obfs4proxy", "lyrebird")
# The programs that speak each transport, of which the first that is installed is used.
_TRANSPORT_PROGRAMS = {
    "meek_lite": _OBFS,
    "obfs2": _OBFS,
    "obfs3": _OBFS,
    "obfs4": _OBFS,
    "scramblesuit": _OBFS,
    "snowflake": ("snowflake-client",),
    "webtunnel": ("webtunnel-client", "lyrebird"),
}
_TRANSPORT_NAME = re.compile(r"[A-Za-z_]\w*")
_PLAIN_TEXT = re.compile(r"[ \t!-~]+")
_REFUSAL = re.compile(r"Failed to parse/validate config: (.*)|\[err\] (?!Reading config failed)(.*)")


class TorError(UserError):
    """Tor could not be configured, started or reached. The message never quotes a bridge line."""


class MissingProgram(TorError):
    def __init__(self, program: str) -> None:
        super().__init__(f"{program} is not installed, or is not on the PATH")
        self.program = program


def find_program(*names: str) -> str:
    path = os.environ.get("PATH", os.defpath)
    for name in names:
        if found := shutil.which(name, path=path):
            return os.path.abspath(found)
    raise MissingProgram(names[0])


def refusal(log: Iterable[str]) -> str | None:
    """The reason that tor's log gives for an exit."""
    found = next(filter(None, map(_REFUSAL.search, log)), None)
    return found and (found[1] or found[2])


def check_torrc(lines: Sequence[str]) -> None:
    """Raises TorError unless tor is installed and takes these lines. It blocks."""
    command = [find_program("tor"), "--verify-config", "--defaults-torrc", os.devnull, "-f", "-"]
    if lines:
        result = subprocess.run(command, input="\n".join([*lines, ""]).encode(), capture_output=True)
        if result.returncode:
            cause = refusal(result.stdout.decode(errors="replace").splitlines())
            raise TorError(f"--torrc: {cause or 'tor refuses this file'}")


def setting(name: str, value: object) -> str:
    """One line, with the value quoted so that tor takes all of it, and nothing more, as the value."""
    escaped = "".join(
        chr(byte) if 32 <= byte < 127 and byte not in b'\\"' else f"\\x{byte:02x}"
        for byte in os.fsencode(str(value))
    )
    return f'{name} "{escaped}"'


def bridge_settings(line: str, transport_arguments: Sequence[str] = ()) -> list[str]:
    """The lines that make tor connect only through this bridge."""
    if len(line) > MAX_BRIDGE_LINE or not _PLAIN_TEXT.fullmatch(line) or line.isspace():
        raise TorError(f"a bridge line must be one line of ASCII, of up to {MAX_BRIDGE_LINE:,} characters")
    words = line.split()
    if len(words) > 1 and words[0].lower() == "bridge":
        del words[0]
    if len(words) > 1 and words[0].lower() == "vanilla":
        del words[0]
    lines = ["UseBridges 1"]
    if _TRANSPORT_NAME.fullmatch(words[0]):
        words[0] = words[0].lower()
        lines.append(_transport_setting(words[0], transport_arguments))
    return [*lines, setting("Bridge", " ".join(words))]


def _transport_setting(transport: str, arguments: Sequence[str]) -> str:
    if transport not in _TRANSPORT_PROGRAMS:
        raise TorError(f"no known program speaks the transport {quoted(transport, 20)}")
    command = [find_program(*_TRANSPORT_PROGRAMS[transport]), *arguments]
    if any(word.split() != [word] for word in command):
        raise TorError("tor cannot run a transport whose path or arguments hold a space")
    return setting("ClientTransportPlugin", " ".join([transport, "exec", *command]))
