"""Reading only the lines that matter from one of tor's large text files."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TextIO

from daemonkit.textfile import FileError

MAX_LINE_CHARACTERS = 2**16
MAX_REPORTED_FAULTS = 100
# A search holds the GIL from start to end, so each is kept to about a millisecond.
_BLOCK_CHARACTERS = 2**17


def keyword_pattern(*keywords: str) -> re.Pattern[str]:
    return re.compile(rf"\n[ \t\ufeff]*+({'|'.join(keywords)})(?!\S)(.*)", re.IGNORECASE | re.ASCII)


class KeywordFile:
    """Yields ``(index, (keyword, rest))``. Line numbers are worked out only if there is a fault."""

    def __init__(self, path: Path, file: TextIO, pattern: re.Pattern[str]) -> None:
        self._path, self._file, self._pattern = path, file, pattern
        self._faults: dict[int, str] = {}
        self.fault_count = 0
        # The last characters of the file, once it has been read.
        self.tail = ""

    def __iter__(self) -> Iterator[tuple[int, tuple[str, str]]]:
        return enumerate(chain.from_iterable(map(self._pattern.findall, self._blocks())))

    def _blocks(self) -> Iterator[str]:
        """Whole lines, each after a newline. A last line with no end may be cut, so it is left out."""
        unfinished = "\n"
        try:
            while text := self._file.read(_BLOCK_CHARACTERS):
                self.tail = (self.tail + text[-200:])[-200:]
                block, newline, rest = text.rpartition("\n")
                if newline:
                    yield unfinished + block
                    unfinished = newline
                unfinished = (unfinished + rest)[:MAX_LINE_CHARACTERS]
        except OSError as error:
            raise FileError(self._path, error.strerror or "cannot be read") from None
        except UnicodeError:
            raise FileError(self._path, "the file is not text") from None

    def fault(self, index: int, cause: object) -> None:
        self.fault_count += 1
        if len(self._faults) < MAX_REPORTED_FAULTS:
            self._faults.setdefault(index, str(cause))

    def problems(self) -> list[str]:
        """Each fault as ``FILE:LINE: CAUSE``."""
        if not self._faults:
            return []
        self._file.seek(0)
        problems = [
            f"{self._path}:{line}: {self._faults[index]}"
            for index, line in zip(range(max(self._faults) + 1), self._line_numbers(), strict=False)
            if index in self._faults
        ]
        if self.fault_count > MAX_REPORTED_FAULTS:
            problems.append(f"{self._path}: {self.fault_count:,} faults in all")
        return problems

    def _line_numbers(self) -> Iterator[int]:
        line = 0
        for block in self._blocks():
            counted = 0
            for found in self._pattern.finditer(block):
                line += block.count("\n", counted, found.end())
                counted = found.end()
                yield line
            line += block.count("\n", counted)
