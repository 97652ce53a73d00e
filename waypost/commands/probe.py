"""``waypost probe``: runs a deck or a nettest on a running oonid, and shows the verdicts."""

import argparse
import json
import os
import shutil
import signal
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.python.failure import Failure

from daemonkit import textfile
from daemonkit.dialing import DEFAULT_TOR_SOCKS, make_http
from daemonkit.errors import UserError, quoted
from daemonkit.fetch import FetchError
from ooniprobe_ctl.client import DEFAULT_URL, Json, OonidClient, OonidError

_WORST_FIRST = {"blocked": "31", "anomaly": "33", "down": "0", "unknown": "0", "skipped": "0", "ok": "32"}
_WIDEST_SUBJECT = 48


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--url", default=DEFAULT_URL, help="oonid's URL (default: %(default)s)")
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
    client = OonidClient(make_http(reactor, tor_socks=options.tor_socks), reactor, options.url, token=token)
    command = {"run": _run, "list": _list, "show": _show}[options.command]
    try:
        return _complete(reactor, Deferred.fromCoroutine(command(client, options)))
    except OonidError as error:
        raise UserError(_plain(error)) from None
    except FetchError as error:
        raise UserError(f"cannot use oonid at {options.url}: {error}") from None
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
    bar = _ProgressBar()
    try:
        summary = await client.wait(result_id, bar.show)
    except CancelledError:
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
    is_deck = what is not None and any(deck["id"] == what for deck in await client.decks())
    if what is not None and not is_deck and ("." in what or ":" in what):
        what, inputs = None, [what, *inputs]
    arguments = _nettest_arguments(options, inputs)
    if options.country and (what or arguments):
        raise UserError("--country chooses a deck, so it goes with no other deck, nettest or URL")
    if is_deck and arguments:
        raise UserError("a deck has its own inputs and arguments; name a nettest to give some")
    if is_deck or not (what or arguments):
        return True, what or await client.generate_deck(options.country), {}
    try:
        await client.test_progress(what := what or "web_connectivity")
    except OonidError as error:
        if error.status == 404:
            raise UserError(f"there is no deck or nettest {quoted(what)}; see waypost probe list") from None
        raise
    return False, what, arguments


def _nettest_arguments(options: argparse.Namespace, inputs: list[str]) -> Json:
    arguments: Json = {}
    for pair in options.argument:
        name, equals, arguments[name] = pair.partition("=")
        if not equals:
            raise UserError(f"--argument: expected NAME=VALUE, not {quoted(pair)}")
    if options.file and inputs:
        raise UserError("give URLs or --file, but not both")
    if options.file:
        inputs = textfile.read_text(Path("/dev/stdin") if str(options.file) == "-" else options.file).split(
            "\n"
        )
    # JSON cannot carry bytes that were not UTF-8. oonid leaves out a URL with this mark in it.
    lines = [line.encode("utf-8", "surrogateescape").decode("utf-8", "replace") for line in inputs]
    return arguments | ({"urllist": lines} if lines else {})


async def _show(client: OonidClient, options: argparse.Namespace) -> int:
    _print_summary(await client.summary(options.result), options)
    return 0


async def _list(client: OonidClient, options: argparse.Namespace) -> int:
    decks, tests, results = await client.decks(), await client.tests(), await client.results()
    if options.json:
        print(json.dumps({"decks": decks, "tests": tests, "results": results}, indent=2))
        return 0
    sections = {
        "Decks": [(deck["id"], deck["name"]) for deck in decks],
        "Nettests": [(test["id"], test["description"]) for test in tests],
        "Results": [
            (each["id"], f"{each.get('deck_id') or each['test_id']}: {_tally(each)}") for each in results
        ],
    }
    for title, rows in sections.items():
        print(
            f"{title}:" if rows else f"{title}: none",
            *(_plain(f"  {name:<31} {text}") for name, text in rows),
            sep="\n",
        )
    return 0


def _print_summary(summary: Json, options: argparse.Namespace) -> None:
    if options.json:
        print(json.dumps(summary, indent=2))
        return
    ranks = {verdict: rank for rank, verdict in enumerate(_WORST_FIRST)}
    rows = sorted(summary["verdicts"], key=lambda row: ranks.get(row["verdict"], 0))
    subjects = [_plain(row["input"] or row["nettest"]) for row in rows]
    width = min(_WIDEST_SUBJECT, max(map(len, ["MEASURED", *subjects])))
    print(f"{'VERDICT':<8} {'MEASURED':<{width}}  FINDING")
    for row, subject in zip(rows, subjects, strict=True):
        verdict = f"{_plain(row['verdict']):<8}"
        if sys.stdout.isatty() and not os.environ.get("NO_COLOR"):
            verdict = f"\x1b[{_WORST_FIRST.get(row['verdict'], '0')}m{verdict}\x1b[0m"
        print(f"{verdict} {subject:<{width}}  {_plain(row['summary'])}")
    upload = f"Uploaded to {summary['collector-address']}." if summary["submitted"] else None
    notes = [f"Result {summary['id']} is {summary['status']}: {_tally(summary)}.", *summary["warnings"]]
    print("", *map(_plain, [*notes, upload or f"Not uploaded. {summary['not_submitted_reason']}"]), sep="\n")


def _tally(result: Json) -> str:
    counts = result["counts"]
    return (
        ", ".join(f"{counts[verdict]} {verdict}" for verdict in _WORST_FIRST if verdict in counts)
        or "nothing measured"
    )


def _plain(text: object) -> str:
    """A measured page must not be able to send the terminal an escape sequence."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))


class _ProgressBar:
    """On standard error. Where that is not a terminal, it is a line for each tenth of the way."""

    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._tenths = -1

    def show(self, run: Json) -> None:
        percentage = run["percentage"]
        bar = f"[{'#' * (percentage // 5):-<20}] {percentage:>3}% {run['measured']}/{run['planned']}"
        line = _plain(f"{bar} {run['current_nettest']} {run['current_input'] or ''}")
        if self._on_terminal:
            print(
                f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}",
                end="",
                file=sys.stderr,
                flush=True,
            )
        elif percentage // 10 > self._tenths:
            self._tenths = percentage // 10
            print(line.rstrip(), file=sys.stderr)

    def clear(self) -> None:
        if self._on_terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
