"""``waypost judge``: today's verdict on stored web_connectivity measurements, whichever probe made them."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from daemonkit import textfile
from daemonkit.errors import UserError, quoted
from daemonkit.geoip import GeoIP
from daemonkit.options import path
from ooniprobe_ctl.nettests.web_connectivity import judge
from ooniprobe_ctl.nettests.web_connectivity.recording import AsnOf, Recording
from ooniprobe_ctl.nettests.web_connectivity.wording import describe


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "waypost judge",
        description="Judge stored web_connectivity measurements again, from their observations alone. "
        "It uses no network, and passes over other nettests.",
        epilog="The exit status is 1 if a measurement could not be read. The others are still judged.",
    )
    add = parser.add_argument
    add("files", type=Path, nargs="+", metavar="FILE", help="JSON or JSON Lines, or - for standard input")
    add("--geoip", type=path, metavar="FILE", help="an MMDB file of ASNs, for measurements that lack them")
    add("--json", action="store_true", help="print a line of JSON for each, with OONI's keys")
    return parser.parse_args(arguments)


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    geoip = GeoIP([options.geoip] if options.geoip else [])
    judged = faults = 0
    try:
        for place, measurement in chain.from_iterable(map(_measurements, options.files)):
            try:
                if line := _line(measurement, lambda address: geoip.locate(address).asn, options.json):
                    print(line, flush=True)
                    judged += 1
            except (ValueError, UserError) as error:
                cause = error if isinstance(error, UserError) else f"{place}: {error}"
                print(f"waypost judge: {cause}", file=sys.stderr)
                faults += 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    if not (judged or faults):
        raise UserError("there is no web_connectivity measurement to judge")
    return 1 if faults else 0


def _line(measurement: Any, asn_of: AsnOf, as_json: bool) -> str | None:
    if isinstance(measurement, textfile.FileError):
        raise measurement
    if not isinstance(measurement, dict):
        raise ValueError("expected a measurement, as a JSON object")
    if measurement.get("test_name", "web_connectivity") != "web_connectivity":
        return None
    recording = Recording(measurement, asn_of)
    verdict = describe(recording)
    if as_json:
        words = {"status": verdict.status, "summary": verdict.summary, "evidence": verdict.evidence}
        keys = judge(measurement, asn_of=asn_of)
        return json.dumps({"input": measurement.get("input") or str(recording.url), **keys, **words})
    summary = verdict.summary if verdict.summary.isprintable() else quoted(verdict.summary, 300)
    return f"{verdict.status:<8} {recording.url}  {summary}"


def _measurements(file: Path) -> Iterator[tuple[str, Any]]:
    """Each with its place, or a FileError in its stead. JSON Lines are read one at a time."""
    with textfile.open_text(Path("/dev/stdin") if str(file) == "-" else file) as text:
        lines = _content(text)
        start, first = next(lines, (0, "[]"))
        # A document that is spread over lines does not end an object on its first.
        if first.startswith("{") and first.endswith("}"):
            for number, line in chain([(start, first)], lines):
                yield f"{file}:{number}", _parsed(line, file, number)
            return
        document = _parsed(f"{first}\n{text.read()}", file, start)
    for number, measurement in enumerate(document if isinstance(document, list) else [document], 1):
        yield f"{file}: measurement {number}", measurement


def _content(text: TextIO) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text, 1):
        if (line := textfile.trim(line.strip())) and not line.startswith(("#", "//")):
            yield number, line


def _parsed(text: str, file: Path, line: int) -> Any:
    try:
        return textfile.parse_json(text, file, line)
    except textfile.FileError as error:
        return error
