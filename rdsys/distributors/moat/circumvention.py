"""The operator's files: what to try in each country, what to try elsewhere, and the dummy bridges."""

import re
from pathlib import Path
from typing import Any

import msgspec

from daemonkit.errors import quoted
from daemonkit.textfile import FileError, read_json, read_lines, trim
from rdsys.distributors.moat.messages import Advice, Bridges, Setting
from rdsys.distributors.rotation import Bridge

_COUNTRY = re.compile(r"[a-z]{2}")
_BRIDGE_LINE = re.compile(
    r"(?:bridge )?(?P<line>(?:(?P<transport>[a-z_]\w*) )?(?:[\d.]+|\[[\da-f:.]+\]):\d{1,5}"
    r"(?: (?P<fingerprint>[\da-f]{40}))?(?: [!-<>-~]+=[!-~]*)*)",
    re.ASCII | re.IGNORECASE,
)


class _WrittenBridges(msgspec.Struct):
    type: str
    source: str
    bridge_strings: list[str] | None = None


class _WrittenSetting(msgspec.Struct):
    bridges: _WrittenBridges


class _WrittenAdvice(msgspec.Struct):
    settings: list[_WrittenSetting] | None


def country_code(text: str) -> str | None:
    code = trim(text).lower()
    return code if _COUNTRY.fullmatch(code) else None


def tidy_line(text: str) -> str:
    """A bridge line as tor takes it, although it was pasted from a web page. Raises ValueError."""
    line = " ".join(trim(text).split())
    if not (line and line.isascii() and line.isprintable()):
        raise ValueError("a bridge line must be printable ASCII, and not empty")
    return line


def read_map(path: Path) -> dict[str, Advice]:
    document = read_json(path)
    if not isinstance(document, dict):
        raise FileError(path, "expected an object whose keys are country codes")
    countries = {}
    for key, entry in document.items():
        code = country_code(key)
        if code is None:
            raise FileError(path, f"{quoted(key)} is not a two-letter country code")
        if code in countries:
            raise FileError(path, f"the country {code} appears twice")
        countries[code] = _advice(entry, path, f"for {code}: ")
    return countries


def read_defaults(path: Path) -> Advice:
    return _advice(read_json(path), path, "")


def _advice(entry: Any, path: Path, place: str) -> Advice:
    try:
        written = msgspec.convert(entry, _WrittenAdvice)
        advice = Advice(tuple(Setting(_bridges(setting.bridges)) for setting in written.settings or ()))
        # JSON can spell half of a surrogate pair, which no reply could carry.
        msgspec.json.encode(advice)
    except ValueError as error:
        raise FileError(path, f"{place}{error}") from None
    return advice


def _bridges(written: _WrittenBridges) -> Bridges:
    source: Any = trim(written.source).lower()
    if source not in ("builtin", "bridgedb"):
        raise ValueError(f"the source must be builtin or bridgedb, not {quoted(source)}")
    return Bridges(trim(written.type).lower(), source, tuple(map(tidy_line, written.bridge_strings or ())))


def read_dummy_bridges(path: Path) -> list[Bridge]:
    """One bridge line on each line, with or without torrc's word ``Bridge``."""
    bridges = {}
    for number, text in read_lines(path):
        found = _BRIDGE_LINE.fullmatch(" ".join(text.split()))
        if found is None:
            raise FileError(path, "expected [TRANSPORT] ADDRESS:PORT [FINGERPRINT] [NAME=VALUE ...]", number)
        written = found["transport"] or ""
        transport = written.lower() or "vanilla"
        rest = found["line"].removeprefix(written).lstrip()
        line = rest if transport == "vanilla" else f"{transport} {rest}"
        bridges[line] = Bridge(transport, (found["fingerprint"] or "").upper(), line)
    return list(bridges.values())
