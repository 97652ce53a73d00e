"""The control API's requests and replies."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import msgspec

from daemonkit import textfile
from daemonkit.errors import HttpError, quoted
from daemonkit.web.streaming import CHUNK_BYTES
from ooniprobe_ctl.backend import base_url
from ooniprobe_ctl.consent import Wishes, is_public_service
from ooniprobe_ctl.decks.deckfile import Deck
from ooniprobe_ctl.nettests import INettest
from ooniprobe_ctl.results.record import Destination, Entry, Record, iso_time
from ooniprobe_ctl.results.store import Result
from ooniprobe_ctl.runs import Run

Json = dict[str, Any]

_URLLIST = "The URLs or hosts to measure: a list, or the text of a file with one on each line."


def bad_request(cause: object) -> HttpError:
    return HttpError(400, f"Bad Request - {cause}")


def invalid_argument(name: str, cause: object) -> HttpError:
    return bad_request(f"invalid argument {quoted(name)}: {cause}")


def parse_object(body: bytes) -> Json:
    try:
        return msgspec.json.decode(textfile.decode(body).strip() or "{}", type=Json)
    except (ValueError, RecursionError):
        raise HttpError(400, "Invalid syntax") from None


def refuse_others(fields: Json) -> None:
    """A misspelt ``collector`` must not be taken for consent."""
    for name in fields:
        raise invalid_argument(name, "there is no such argument")


def take_flag(fields: Json, name: str) -> bool | None:
    value = fields.pop(name, None)
    if value is None or isinstance(value, bool):
        return value
    raise invalid_argument(name, "expected true or false")


def take_wishes(fields: Json) -> Wishes:
    bouncer = _take_url(fields, "bouncer")
    if isinstance(fields.get("collector"), str):
        return Wishes(bouncer, _take_url(fields, "collector"))
    return Wishes(bouncer, upload=take_flag(fields, "collector") is not False)


def _take_url(fields: Json, name: str) -> str | None:
    value = fields.pop(name, None)
    try:
        return None if value is None else base_url(value if isinstance(value, str) else "")
    except ValueError as error:
        raise invalid_argument(name, error) from None


def describe_upload(destination: Destination) -> Json:
    public = destination.collector is not None and is_public_service(destination.collector)
    return {"collector": destination.collector, "public": public, "reason": destination.why_none}


def describe_deck(deck: Deck, destination: Destination) -> Json:
    return {
        "id": deck.id,
        "name": deck.name,
        "description": deck.description,
        "nettests": deck.nettests,
        "schedule": "@daily" if deck.daily else None,
        "upload": describe_upload(destination),
        "warnings": deck.warnings,
    }


def describe_nettest(nettest: INettest) -> Json:
    arguments = {name: argument.description for name, argument in nettest.arguments.items()}
    return {
        "id": nettest.id,
        "name": nettest.name,
        "description": nettest.description,
        "type": nettest.type,
        "version": nettest.version,
        "arguments": ({"urllist": _URLLIST} if nettest.takes_input else {}) | arguments,
    }


def _progress(run: Run | None, last: Record | None) -> Json:
    if run is not None:
        return {"status": "running", "percentage": min(99, run.record.percentage), "results": None}
    if last is not None:
        return {"status": last.status, "percentage": last.percentage, "results": last.id}
    return {"status": "stopped", "percentage": 0, "results": None}


def deck_progress(run: Run | None, last: Record | None) -> Json:
    return _progress(run, last) | {"current_nettest": run and run.current_nettest}


def nettest_progress(run: Run | None, last: Record | None) -> Json:
    record = run.record if run else last
    return _progress(run, last) | {
        "time_started": record and iso_time(record.started),
        "current_input": run and run.current_input,
        "arguments": record.arguments if record else [],
    }


def describe_run(run: Run) -> Json:
    record = run.record
    return {
        "type": record.kind,
        "id": record.subject,
        "result": record.id,
        "percentage": min(99, record.percentage),
        "measured": record.measured,
        "planned": record.planned,
        "counts": record.counts,
        "current_nettest": run.current_nettest,
        "current_input": run.current_input,
        "findings": [_describe_entry(entry) for entry in run.findings],
    }


def describe_result(result: Result) -> Json:
    record = result.record
    subject = (
        {"deck": record.subject, "deck_id": record.subject}
        if record.kind == "deck"
        else {"test_id": record.subject}
    )
    return {
        "id": record.id,
        "type": record.kind,
        **subject,
        "nettests": record.nettests,
        "time_started": iso_time(record.started),
        "time_finished": None if record.finished is None else iso_time(record.finished),
        "collector": record.destination.collector is not None,
        "collector-address": record.destination.collector,
        "submitted": record.submitted,
        "not_submitted_reason": _why_not_submitted(record),
        "status": record.status,
        "measured": record.measured,
        "planned": record.planned,
        "counts": record.counts,
        "probe_cc": record.probe_cc,
        "probe_asn": record.probe_asn,
        "warnings": record.warnings,
        "size": result.size,
    }


def _why_not_submitted(record: Record) -> str | None:
    if record.submitted:
        return None
    if record.destination.collector is None:
        return record.destination.why_none
    if record.status == "running":
        return "The run has not ended."
    if not record.awaits_upload:
        return "Nothing was measured."
    return record.upload_failure or "The upload is under way."


def _describe_entry(entry: Entry) -> Json:
    return {
        "nettest": entry.nettest,
        "input": entry.input,
        "verdict": entry.verdict,
        "summary": entry.summary,
    }


def describe_verdict(number: int, entry: Entry) -> Json:
    return {"number": number} | _describe_entry(entry)


def summary_chunks(description: Json, entries: Iterable[Entry]) -> Iterator[bytes]:
    """A result with its verdicts, of which there may be too many to hold at once."""
    numbered = enumerate(islice(entries, description["measured"]))
    verdicts = (msgspec.json.encode(describe_verdict(number, entry)) for number, entry in numbered)
    return joined(msgspec.json.encode(description)[:-1] + b',"verdicts":[', verdicts, b",", b"]}")


def joined(opening: bytes, items: Iterable[bytes], separator: bytes, closing: bytes) -> Iterator[bytes]:
    chunk = bytearray(opening)
    for number, item in enumerate(items):
        chunk += separator + item if number else item
        if len(chunk) >= 4 * CHUNK_BYTES:
            yield bytes(chunk)
            chunk.clear()
    yield bytes(chunk + closing)
