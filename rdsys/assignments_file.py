"""The log of which bridge is in which pool, in the form that Tor's CollecTor archives."""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from twisted.logger import Logger

from daemonkit.files import OWNER_ONLY
from rdsys.entries import Entry, Trust
from rdsys.records import EVERYONE, pool_label
from rdsys.resources import Bridge

_log = Logger()
# A bridge with several transports is reported by its best.
_BEST_FIRST = ("functional", "accepted", "untested", "dysfunctional", "rejected")


def append_assignments(path: Path, entries: Mapping[str, Sequence[Entry]], trust: Trust, now: float) -> None:
    """It blocks. A failure is logged, and leaves no half of a section behind."""
    heading = time.strftime("bridge-pool-assignment %Y-%m-%d %H:%M:%S\n", time.gmtime(now))
    lines = (_line(each, trust) for each in entries.values() if isinstance(each[0].resource, Bridge))
    size = None
    try:
        with open(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, OWNER_ONLY), "a") as file:
            size = os.fstat(file.fileno()).st_size
            file.write(heading)
            file.writelines(lines)
    except OSError as error:
        _log.warn("Cannot write {path}: {cause}", path=str(path), cause=error.strerror)
        if size is not None:
            with suppress(OSError):
                os.truncate(path, size)


def _line(entries: Sequence[Entry], trust: Trust) -> str:
    bridges = [entry.resource for entry in entries if isinstance(entry.resource, Bridge)]
    endpoints = [end for bridge in bridges for end in ((bridge.address, bridge.port), *bridge.or_addresses)]
    pools = {entry.pool for entry in entries} - {""}
    places = {place for bridge in bridges for place in bridge.blocked_in}
    ratios = [entry.ratio for entry in entries if entry.ratio is not None]
    words = [
        bridges[0].fingerprint,
        pool_label(min(pools - {EVERYONE} or pools, default="")),
        "transport=" + ",".join(sorted({bridge.type for bridge in bridges})),
        "ip=" + ",".join(sorted({"6" if ":" in address else "4" for address, _ in endpoints})),
        *(["port=443"] if any(port == 443 for _, port in endpoints) else []),
        "blocklist=" + ",".join(sorted(places)).replace(" ", ""),
        "distributed=" + ("false" if all(map(trust.reason, entries)) else "true"),
        "state=" + min([entry.state for entry in entries], key=_BEST_FIRST.index),
        "bandwidth=" + min([entry.speed for entry in entries], key=_BEST_FIRST.index),
        f"ratio={max(ratios):.3f}" if ratios else "ratio=",
    ]
    return " ".join(words) + "\n"
