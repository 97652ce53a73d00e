"""What ``waypost probe`` prints: tables, and a progress bar."""

import os
import shutil
import sys

from ooniprobe_ctl.client import Json

# With the code of each one's colour.
_WORST_FIRST = {"blocked": "31", "anomaly": "33", "down": "0", "unknown": "0", "skipped": "0", "ok": "32"}
_WIDEST_SUBJECT = 48


def print_listing(decks: list[Json], tests: list[Json], results: list[Json]) -> None:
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
            *(plain(f"  {name:<31} {text}") for name, text in rows),
            sep="\n",
        )


def print_verdicts(summary: Json) -> None:
    ranks = {verdict: rank for rank, verdict in enumerate(_WORST_FIRST)}
    rows = sorted(summary["verdicts"], key=lambda row: ranks.get(row["verdict"], 0))
    subjects = [plain(row["input"] or row["nettest"]) for row in rows]
    width = min(_WIDEST_SUBJECT, max(map(len, ["MEASURED", *subjects])))
    print(f"{'VERDICT':<8} {'MEASURED':<{width}}  FINDING")
    for row, subject in zip(rows, subjects, strict=True):
        verdict = f"{plain(row['verdict']):<8}"
        if sys.stdout.isatty() and not os.environ.get("NO_COLOR"):
            verdict = f"\x1b[{_WORST_FIRST.get(row['verdict'], '0')}m{verdict}\x1b[0m"
        print(f"{verdict} {subject:<{width}}  {plain(row['summary'])}")
    upload = f"Uploaded to {summary['collector-address']}." if summary["submitted"] else None
    notes = [f"Result {summary['id']} is {summary['status']}: {_tally(summary)}.", *summary["warnings"]]
    print("", *map(plain, [*notes, upload or f"Not uploaded. {summary['not_submitted_reason']}"]), sep="\n")


def _tally(result: Json) -> str:
    counts = result["counts"]
    return (
        ", ".join(f"{counts[verdict]} {verdict}" for verdict in _WORST_FIRST if verdict in counts)
        or "nothing measured"
    )


def plain(text: object) -> str:
    """A measured page must not be able to send the terminal an escape sequence."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))


class ProgressBar:
    """On standard error. Where that is not a terminal, it is a line for each tenth of the way."""

    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._tenths = -1

    def show(self, run: Json) -> None:
        percentage = run["percentage"]
        bar = f"[{'#' * (percentage // 5):-<20}] {percentage:>3}% {run['measured']}/{run['planned']}"
        line = plain(f"{bar} {run['current_nettest']} {run['current_input'] or ''}")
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
