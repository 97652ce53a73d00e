"""``waypost probe``: runs a deck or a nettest on a running oonid, and shows the verdicts."""

import argparse
import json
import os
import signal
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.python.failure import Failure

from daemonkit import textfile
from daemonkit.dialing import DEFAULT_TOR_SOCKS, make_http
from daemonkit.errors import UserError, quoted
from daemonkit.fetch import FetchError
from ooniprobe_ctl.backend import base_url
from ooniprobe_ctl.client import DEFAULT_URL, Json, OonidClient, OonidError
from waypost.commands._probe_output import ProgressBar, plain, print_listing, print_verdicts


def _url(text: str) -> str:
    try:
        return base_url(text if "://" in text else f"http://{text}")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--url", type=_url, default=DEFAULT_URL, help="oonid's URL (default: %(default)s)")
    common.add_argument(
        "--token-file", type=Path, help="a file with oonid's token, if it is on another machine"
    )
    common.add_argument("--tor-socks", default=DEFAULT_TOR_SOCKS, help="the way to a .onion URL")
    common.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser = argparse.ArgumentParser(
        "waypost probe", description="Measure censorship through a running oonid."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", parents=[common], help="run a deck or a nettest")
    run.add_argument(
        "what", nargs="?", help="a deck, a nettest or a URL (default: the deck for your country)"
    )
    run.add_argument("inputs", nargs="*", metavar="URL", help="what a nettest is to measure")
    run.add_argument("-f", "--file", type=Path, help="a list of URLs, or - for standard input")
    run.add_argument(
        "-a", "--argument", action="append", default=[], metavar="NAME=VALUE", help="for a nettest"
    )
    run.add_argument("--country", help="generate and run the deck for this two-letter code")
    run.add_argument("--upload", action="store_true", help="send the results to oonid's collector, for good")
    run.add_argument("--bouncer", help="use this bouncer's test helpers, and its collector with --upload")
    commands.add_parser("list", parents=[common], help="list the decks, nettests and results")
    commands.add_parser("show", parents=[common], help="show a stored result").add_argument("result")
    commands.add_parser("update", parents=[common], help="have oonid download test lists and GeoIP files")
    return parser


def main(arguments: list[str]) -> int:
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    # argparse takes no URLs after an option.
    if options.command != "run" or any(word.startswith("-") for word in rest):
        parser.parse_args(arguments)
    else:
        options.inputs += rest
    token = textfile.read_token(options.token_file) if options.token_file else None

    reactor: Any = import_module("twisted.internet.reactor")
    http = make_http(reactor, tor_socks=options.tor_socks)
    client = OonidClient(reactor, options.url, http=http, token=token)
    command = {"run": _run, "list": _list, "show": _show, "update": _update}[options.command]
    try:
        return _complete(reactor, Deferred.fromCoroutine(command(client, options)))
    except OonidError as error:
        raise UserError(plain(error)) from None
    except FetchError as error:
        hint = " Start it with: waypost oonid" if options.url == DEFAULT_URL else ""
        raise UserError(f"cannot use oonid at {options.url}: {str(error).rstrip('.')}.{hint}") from None
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _complete(reactor: Any, work: Deferred[int]) -> int:
    """Ctrl-C cancels the work, which may then still talk to oonid."""
    outcome: list[int | Failure] = []
    for interruption in (signal.SIGINT, signal.SIGTERM):
        signal.signal(interruption, lambda *_: reactor.callFromThread(work.cancel))
    work.addBoth(outcome.append).addCallback(lambda _: reactor.callWhenRunning(reactor.stop))
    reactor.run(installSignalHandlers=False)
    if isinstance(outcome[0], Failure):
        if isinstance(outcome[0].value, CancelledError):
            raise KeyboardInterrupt
        outcome[0].raiseException()
    return outcome[0]


async def _run(client: OonidClient, options: argparse.Namespace) -> int:
    is_deck, subject, arguments = await _choose(client, options)
    backend = {"collector": options.upload, "bouncer": options.bouncer}
    starting = (
        client.start_deck(subject, **backend) if is_deck else client.start_test(subject, arguments, **backend)
    )
    result_id = (await starting)["result_id"]
    bar = ProgressBar()
    try:
        summary = await client.wait(result_id, bar.show)
    except CancelledError:
        # It may have just ended by itself.
        with suppress(OonidError):
            await (client.stop_deck(subject) if is_deck else client.stop_test(subject))
        bar.clear()
        _print_summary(await client.summary(result_id), options)
        raise
    finally:
        bar.clear()
    _print_summary(summary, options)
    return 0 if summary["status"] == "complete" else 1


async def _choose(client: OonidClient, options: argparse.Namespace) -> tuple[bool, str, Json]:
    """Whether it is a deck, its id, and a nettest's arguments."""
    what, inputs = options.what, list(options.inputs)
    is_deck = bool(what) and "/" not in what and await _found(client.deck_progress(what)) is not None
    if what and not is_deck and set(what) & set(".:/"):
        what, inputs = None, [what, *inputs]
    arguments = _nettest_arguments(options, inputs)
    if options.country and (what or arguments):
        raise UserError("--country chooses a deck, so it goes with no other deck, nettest or URL")
    if is_deck and arguments:
        raise UserError("a deck has its own inputs and arguments; name a nettest to give some")
    if is_deck or not (what or arguments):
        return True, what or await client.generate_deck(options.country), {}
    what = what or "web_connectivity"
    if await _found(client.test_progress(what)) is None:
        raise UserError(f"there is no deck or nettest {quoted(what)}; see waypost probe list")
    return False, what, arguments


async def _found(lookup: Deferred[Json]) -> Json | None:
    try:
        return await lookup
    except OonidError as error:
        if error.status != 404:
            raise
        return None


def _nettest_arguments(options: argparse.Namespace, inputs: list[str]) -> Json:
    arguments: Json = {}
    for pair in options.argument:
        name, equals, arguments[name] = pair.partition("=")
        if not equals:
            raise UserError(f"--argument: expected NAME=VALUE, not {quoted(pair)}")
    if options.file and inputs:
        raise UserError("give URLs or --file, but not both")
    if options.file:
        source = Path("/dev/stdin") if str(options.file) == "-" else options.file
        inputs = textfile.read_text(source).split("\n")
    # JSON cannot carry bytes that were not UTF-8. oonid leaves out a URL with this mark in it.
    lines = [line.encode("utf-8", "surrogateescape").decode("utf-8", "replace") for line in inputs]
    return arguments | ({"urllist": lines} if lines else {})


async def _show(client: OonidClient, options: argparse.Namespace) -> int:
    summary = await _found(client.summary(options.result))
    if summary is None:
        raise UserError(f"there is no result {quoted(options.result)}; see waypost probe list")
    _print_summary(summary, options)
    return 0


async def _update(client: OonidClient, options: argparse.Namespace) -> int:
    # Apart, so that a blocked GeoIP host does not cost the lists.
    await client.update_resources(geoip=False)
    print("The test lists are up to date.", file=sys.stderr)
    await client.update_resources(inputs=False)
    print("The GeoIP files are up to date.", file=sys.stderr)
    return 0


async def _list(client: OonidClient, options: argparse.Namespace) -> int:
    decks, tests, results = await client.decks(), await client.tests(), await client.results()
    if options.json:
        print(json.dumps({"decks": decks, "tests": tests, "results": results}, indent=2))
    else:
        print_listing(decks, tests, results)
    return 0


def _print_summary(summary: Json, options: argparse.Namespace) -> None:
    if options.json:
        print(json.dumps(summary, indent=2))
    else:
        print_verdicts(summary)
