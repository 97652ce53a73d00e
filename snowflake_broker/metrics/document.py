"""The text of ``/metrics``, which Tor's CollecTor archives."""

import time
from collections import Counter

from snowflake_broker.metrics.tally import ADDRESS_LINES, BY_COUNTRY, Tally

_SPECIFIED_ADDRESS_LINES = 4
_SPECIFIED_COUNTS = ("snowflake-idle-count", "client-denied-count", "client-snowflake-match-count")
_LATER_COUNTS = (
    "client-restricted-denied-count",
    "client-unrestricted-denied-count",
    *(f"client-nat-{nat}-denied-count" for nat in ("strict", "moderate", "open", "unknown")),
    "client-snowflake-timeout-count",
    "client-http-count",
    "client-ampcache-count",
    "snowflake-proxy-poll-with-relay-url-count",
    "snowflake-proxy-poll-without-relay-url-count",
    "snowflake-proxy-rejected-for-relay-url-count",
)


def rounded(count: int) -> int:
    return -(-count // 8) * 8


def render(tally: Tally, end: int) -> str:
    """The figures from the tally's start to ``end``, in milliseconds."""
    unique = tally.unique_addresses()
    # Rounded before anything is sorted, since the order would give the exact counts away.
    counts = Counter({line: rounded(count) for line, count in tally.counts.items()})
    ended = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(end // 1000))
    lines = [
        f"snowflake-stats-end {ended} ({max(1, round((end - tally.start) / 1000))} s)",
        _by_country(BY_COUNTRY, unique),
        *(f"{line} {unique[line]}" for line in ADDRESS_LINES[:_SPECIFIED_ADDRESS_LINES]),
        *(f"{line} {counts[line]}" for line in _SPECIFIED_COUNTS),
        *(f"{line} {unique[line]}" for line in ADDRESS_LINES[_SPECIFIED_ADDRESS_LINES:]),
        *(f"{line} {counts[line]}" for line in _LATER_COUNTS),
        _by_country("client-http-ips", counts),
        _by_country("client-ampcache-ips", counts),
    ]
    return "\n".join(lines) + "\n"


def _by_country(line: str, figures: Counter[str]) -> str:
    entries = sorted((-count, name[-2:]) for name, count in figures.items() if name[:-3] == line)
    return f"{line} " + ",".join(f"{country}={-count}" for count, country in entries)
