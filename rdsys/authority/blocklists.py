"""Lines of ``fingerprint FP country-code CC``."""

from collections.abc import Mapping
from pathlib import Path

from daemonkit.textfile import content_lines, read_text
from rdsys import syntax
from rdsys.authority.keywords import MAX_REPORTED_FAULTS

Countries = Mapping[str, frozenset[str]]


def read_countries(path: Path) -> tuple[Countries, list[str]]:
    """The countries listed for each fingerprint, and the bad lines. Raises FileError."""
    countries: dict[str, frozenset[str]] = {}
    shared: dict[frozenset[str], frozenset[str]] = {}
    problems = []
    for number, line in content_lines(read_text(path, 64 * 2**20)):
        words = line.lower().split()
        try:
            if len(words) < 4 or (words[0], words[-2]) != ("fingerprint", "country-code"):
                raise ValueError("expected: fingerprint FINGERPRINT country-code CC")
            fingerprint = syntax.parse_fingerprint("".join(words[1:-2]))
            codes = countries.get(fingerprint, frozenset()) | {syntax.parse_country(words[-1])}
        except ValueError as error:
            problems.append(f"{path}:{number}: {error}")
        else:
            countries[fingerprint] = shared.setdefault(codes, codes)
    if len(problems) > MAX_REPORTED_FAULTS:
        problems[MAX_REPORTED_FAULTS:] = [f"{path}: {len(problems):,} faults in all"]
    return countries, problems
