"""What ``/status`` tells a bridge's operator. Anyone may ask, so it names no address and no pool."""

from collections.abc import Iterator, Sequence

from rdsys.entries import Entry, Trust
from rdsys.messages import rfc3339


def describe_bridge(asked_for: str, entries: Sequence[Entry], trust: Trust) -> str:
    """It repeats the id that was asked for, so that a hashed fingerprint does not reveal the real one."""
    paragraphs = ("\n  ".join(_lines(entry, trust)) for entry in entries)
    return "\n\n".join((f"Bridge {asked_for} advertises:", *paragraphs)) + "\n"


def _lines(entry: Entry, trust: Trust) -> Iterator[str]:
    yield f"* {entry.resource.type}: {entry.state if entry.reach else 'not yet tested'}"
    if entry.ratio is not None:
        yield f"Bandwidth ratio: {entry.ratio:.3f}"
    if entry.reach is not None:
        if entry.reach.error:
            yield f"Error: {entry.reach.error}"
        yield f"Last tested: {rfc3339(entry.reach.tested_at)}"
    if entry.resource.blocked_in:
        yield f"Blocked in: {', '.join(entry.resource.blocked_in)}"
    if reason := trust.reason(entry):
        yield f"Not handed out: {reason}"
