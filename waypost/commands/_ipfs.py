"""What ``waypost provide`` and ``waypost find`` share."""

import argparse
import os
import sys
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from daemonkit.dialing import DEFAULT_TOR_SOCKS, make_http
from daemonkit.errors import UserError, quoted
from daemonkit.fetch import FetchError
from routing.ipfs import RouterError, RoutingClient, file_cid
from routing.ipfs.errors import Malformed
from routing.ipfs.identifiers import parse_cid

DEFAULT_ROUTER = "http://127.0.0.1:8190"


def make_parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"waypost {command}", description=description)
    parser.add_argument("--router", metavar="URL", default=DEFAULT_ROUTER, help="default: %(default)s")
    parser.add_argument(
        "--tor-socks", metavar="HOST:PORT", default=DEFAULT_TOR_SOCKS, help="for a .onion router"
    )
    return parser


def cid_of(argument: str) -> str:
    """The CID of a file or of standard input (``-``), or the CID that the argument is."""
    if argument == "-":
        return file_cid(sys.stdin.buffer)
    if os.path.lexists(argument):
        try:
            with Path(argument).open("rb") as file:
                return file_cid(file)
        except OSError as error:
            raise UserError(f"{quoted(argument, 200)}: {error.strerror}") from None
    cid = argument.strip().removeprefix("ipfs://").removeprefix("/ipfs/")
    try:
        parse_cid(cid)
    except Malformed:
        raise UserError(f"{quoted(argument, 200)} is neither a file nor a CID") from None
    return cid


def run(options: argparse.Namespace, work: Callable[[RoutingClient], Coroutine[Any, Any, int]]) -> int:
    """Run the reactor until ``work`` gives its exit status."""
    from twisted.internet import reactor as installed

    reactor: Any = installed
    try:
        client = RoutingClient(reactor, options.router, http=make_http(reactor, tor_socks=options.tor_socks))
    except ValueError as error:
        raise UserError(f"--router: {error}") from None
    outcomes: list[int | Failure] = []

    def start() -> None:
        Deferred.fromCoroutine(work(client)).addBoth(outcomes.append).addCallback(lambda _: reactor.stop())

    reactor.callWhenRunning(start)
    reactor.run()
    if not outcomes:
        raise KeyboardInterrupt
    if isinstance(outcomes[0], Failure):
        raise _explained(outcomes[0].value, options.router)
    return outcomes[0]


def _explained(error: Any, router: str) -> Any:
    if isinstance(error, BrokenPipeError):
        # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return SystemExit(0)
    if isinstance(error, RouterError | Malformed):
        return UserError(str(error))
    if isinstance(error, FetchError):
        advice = " Start one with `waypost delegated-routing`, or name another with --router."
        cause = str(error).rstrip(".")
        return UserError(f"no answer from the router: {cause}.{advice if router == DEFAULT_ROUTER else ''}")
    return error
