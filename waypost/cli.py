"""The ``waypost`` command."""

import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from daemonkit import VERSION
from daemonkit.errors import UserError

__all__ = ["main"]

DAEMONS = (
    "snowflake-broker",
    "rdsys",
    "rdsys-https",
    "rdsys-moat",
    "oonid",
    "ooni-helpers",
    "delegated-routing",
    "invariant-broker",
)
# Each module has main(arguments) -> int, and is imported only when it is run.
_TOOLS = {
    "demo": ("waypost.demo.run", "Run every daemon on loopback, with sample data."),
    "probe": ("waypost.commands.probe", "Measure censorship through a running oonid."),
    "judge": ("waypost.commands.judge", "Judge stored web_connectivity measurements again."),
    "provide": ("waypost.commands.provide", "Announce content to a delegated router."),
    "find": ("waypost.commands.find", "Ask a delegated router who has some content."),
    "rdsys check": ("waypost.commands.rdsys_check", "Show what each pool would get, and why."),
    "migrate": ("waypost.commands.migrate", "Copy a daemon's SQLite state into PostgreSQL."),
}


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    try:
        try:
            _run(list(sys.argv[1:] if arguments is None else arguments))
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # As in `waypost find CID | head`. Python would complain of the closed pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)


def _run(words: list[str]) -> NoReturn:
    for name, (module, _) in _TOOLS.items():
        length = len(name.split())
        if words[:length] == name.split():
            sys.exit(_run_tool(name, module, words[length:]))
    if words and words[0] in DAEMONS:
        _run_daemon(words)
    elif words == ["--version"]:
        print(f"waypost {VERSION}")
    elif words in ([], ["--help"], ["-h"], ["help"]):
        print(_usage())
    else:
        sys.exit(f"waypost: there is no command {words[0]!r}; see waypost --help")
    sys.exit(0)


def _run_tool(name: str, module: str, arguments: list[str]) -> int | str:
    try:
        status: int = import_module(module).main(arguments)
    except UserError as error:
        return f"waypost {name}: {error}"
    except KeyboardInterrupt:
        return 130
    return status


def _run_daemon(words: list[str]) -> None:
    from twisted.application.twist._twist import Twist

    # twist would choose JSON logs whenever its output is not a terminal.
    Twist.main(["waypost", "--log-format=text", *words])


def _usage() -> str:
    from twisted.application.service import IServiceMaker
    from twisted.plugin import getPlugins

    described = {plugin.tapname: plugin.description for plugin in getPlugins(IServiceMaker)}
    lines = ["usage: waypost COMMAND [--help] [OPTIONS]", "", "Daemons, which twistd and twist also run:"]
    lines += [f"  {name:<19}{described.get(name, '')}" for name in DAEMONS]
    lines += ["", "Tools:", *(f"  {name:<19}{summary}" for name, (_, summary) in _TOOLS.items())]
    return "\n".join(lines)
