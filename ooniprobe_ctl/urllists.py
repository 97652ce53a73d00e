"""Lists of URLs, as people save or paste them: plain lines, or a spreadsheet with a ``url`` column."""

import csv
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import takewhile

from daemonkit import textfile

MAX_LINES = 100_000
MAX_LINE_LENGTH = 4096

_URL = re.compile(r"https?://|[\w.:-]+/\S*\?", re.IGNORECASE)


@dataclass
class Inputs:
    usable: list[str] = field(default_factory=list)
    # The number of each line that was left out, and why. A cause never repeats its line.
    skipped: list[tuple[int, str]] = field(default_factory=list)
    # Set if there was no list to read.
    why_empty: str | None = None


def list_lines(text: str) -> list[tuple[int, str]]:
    """Raises ValueError if the list as a whole cannot be read."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        rows = textfile.table_rows(text, "url") if _has_header(text) else None
    except csv.Error:
        raise ValueError("a cell of the table is too long, or lacks its closing quote") from None
    if rows is None:
        lines = [(number, _unquoted(line)) for number, line in textfile.content_lines(text)]
    else:
        lines = [(number, row.get("url", "")) for number, row in rows]
    if len(lines) > MAX_LINES:
        raise ValueError(f"the list has more than the limit of {MAX_LINES:,} lines")
    return lines


def _has_header(text: str) -> bool:
    """A comment or a URL, such as one that ends in ``?fields=id,url``, must not pass for one."""
    lines = (line for _, line in textfile.content_lines(text, trailing_comments=False))
    opening = takewhile(lambda line: not _URL.match(line), lines)
    return textfile.table_rows("\n".join(opening), "url") is not None


def _unquoted(line: str) -> str:
    return textfile.trim(line[1:-1]) if len(line) > 2 and line[0] == line[-1] == '"' else line


def derive_inputs(lines: Iterable[tuple[int, str]], derive: Callable[[str], str]) -> Inputs:
    """Different lines that give one input, such as two pages of a host, give it once."""
    inputs = Inputs()
    first_lines: dict[str, str] = {}
    for number, line in lines:
        try:
            derived = derive(_checked(line))
        except ValueError as error:
            inputs.skipped.append((number, str(error)))
            continue
        if first_lines.setdefault(derived, line) == line:
            inputs.usable.append(derived)
    return inputs


def _checked(line: str) -> str:
    if textfile.is_undecoded(line) or "\ufffd" in line:
        raise ValueError(textfile.NOT_UTF8)
    if len(line) > MAX_LINE_LENGTH:
        raise ValueError(f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters")
    return line
