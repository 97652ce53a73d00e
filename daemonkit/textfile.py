"""The one reader for files that people save.

It takes UTF-8, UTF-16 and UTF-32 with or without a byte-order mark, any line ending, stray
spaces, blank lines and comments. A legacy code page is ambiguous, so outside comments it is an error.
"""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from daemonkit.errors import UserError

MAX_FILE_BYTES = 16 * 2**20
NOT_UTF8 = "this line is not UTF-8; save the file as UTF-8"

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Editors and copy-and-paste leave these, and joining two files leaves a mark in the middle.
_INVISIBLE = " \t\f\v\u00a0\u200b\ufeff\x1a"
_UNDECODED = re.compile("[\udc80-\udcff]")
_TRAILING_COMMENT = re.compile(r"\s+#.*")
_JSON_STRING = r'("(?:[^"\\\n]|\\.)*+"?)'
_STRING_OR_NOISE = re.compile(
    _JSON_STRING + r"|(?:#|//)[^\n]*|/\*.*?(?:\*/|\Z)|[\u00a0\ufeff\x1a]", re.DOTALL
)
_STRING_OR_LAST_COMMA = re.compile(_JSON_STRING + r"|,(?=\s*+[]}])", re.DOTALL)


class FileError(UserError):
    """Names the file, the line where there is one, and the cause."""

    def __init__(self, path: Path | str, cause: str, line: int | None = None) -> None:
        super().__init__(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")
        self.path, self.cause, self.line = path, cause, line


def sniff_encoding(start: bytes) -> str:
    """The encoding of a file that begins with ``start``."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _as_text(raw: "io.BufferedReader[Any]") -> TextIO:
    encoding = sniff_encoding(raw.peek(4))
    return io.TextIOWrapper(raw, encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")


def open_text(path: Path) -> TextIO:
    """For files too large to hold at once. Lines end in ``\\n``; see `is_undecoded` for bad bytes."""
    try:
        return _as_text(path.open("rb"))
    except OSError as error:
        raise FileError(path, error.strerror or "cannot be read") from None


def decode(data: bytes) -> str:
    """Like `open_text`, for a file that is already in memory."""
    return _as_text(io.BufferedReader(io.BytesIO(data))).read()


def is_undecoded(text: str) -> bool:
    """Whether ``text`` holds bytes that were not UTF-8."""
    return not text.isascii() and _UNDECODED.search(text) is not None


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """The whole file, in which bad bytes are left for the caller to judge with `is_undecoded`."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise FileError(path, error.strerror or "cannot be read") from None
    if len(data) > max_bytes:
        raise FileError(path, f"the file is larger than the limit of {max_bytes:,} bytes")
    return decode(data)


def require_decoded(text: str, source: Path | str, first_line: int = 1) -> str:
    if bad := _UNDECODED.search(text):
        raise FileError(source, NOT_UTF8, first_line + text.count("\n", 0, bad.start()))
    return text


def trim(text: str) -> str:
    return text.strip(_INVISIBLE)


def content_lines(text: str, *, trailing_comments: bool = True) -> Iterator[tuple[int, str]]:
    """Each trimmed line with its number, leaving out blank lines and comments."""
    for number, raw in enumerate(text.split("\n"), 1):
        line = trim(raw)
        if line and not line.startswith(("#", "//")):
            yield number, _TRAILING_COMMENT.sub("", line) if trailing_comments and "#" in line else line


def read_lines(path: Path, *, trailing_comments: bool = True) -> list[tuple[int, str]]:
    """The `content_lines` of a file, all of which must be valid text."""
    lines = content_lines(read_text(path), trailing_comments=trailing_comments)
    return [(number, require_decoded(line, path, number)) for number, line in lines]


def parse_json(text: str, source: Path | str, first_line: int = 1) -> Any:
    """JSON that may have comments and trailing commas."""
    plain = _STRING_OR_NOISE.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)
    plain = _STRING_OR_LAST_COMMA.sub(lambda found: found[1] or " ", plain)
    try:
        return json.loads(require_decoded(plain, source, first_line))
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg} (column {error.colno})"
        raise FileError(source, cause, first_line + error.lineno - 1) from None
    except (RecursionError, ValueError):
        raise FileError(source, "the JSON is nested too deeply, or a number is too long") from None


def read_json(path: Path) -> Any:
    return parse_json(read_text(path), path)


def table_rows(text: str, key_column: str) -> list[tuple[int, dict[str, str]]] | None:
    """A spreadsheet's rows by line number, or None if no early line is a header with ``key_column``.

    Column names are made lower case. Commas, semicolons, tabs or bars may separate the cells, and
    title rows may stand above the header. Raises csv.Error for a cell over 128 KiB.
    """
    lines = text.split("\n")
    for index, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            header = [trim(cell).lower() for cell in next(_cells([line], delimiter), [])]
            if key_column in header:
                reader = _cells([f"{rest}\n" for rest in lines[index + 1 :]], delimiter)
                rows = (
                    (index + 1 + reader.line_num, dict(zip(header, map(trim, cells), strict=False)))
                    for cells in reader
                    if cells and not trim(cells[0]).startswith("#")
                )
                return [(number, row) for number, row in rows if any(row.values())]
    return None


def _cells(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def read_token(path: Path) -> str:
    """The one secret in a file. No error repeats it."""
    lines = read_lines(path)
    if not lines:
        raise FileError(path, "the file holds no token")
    if len(lines) > 1:
        raise FileError(path, "expected one token, but this is a second line", lines[1][0])
    number, token = lines[0]
    if not re.fullmatch(r"[!-~]+", token):
        raise FileError(path, "a token must be printable ASCII with no spaces", number)
    return token
