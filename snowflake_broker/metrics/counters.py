"""Counting at the least cost to a request: one increment, from which every report is derived later."""

from collections import defaultdict

from daemonkit.geoip import GeoIP
from snowflake_broker.metrics.tally import Tally

# One of the names below, followed by the values of its labels.
Event = tuple[str, ...]

# Where the Go broker has the same Prometheus metric, these are its names.
POLLS = "rounded_proxy_poll"
POLLS_WITH_PATTERN = "rounded_proxy_poll_with_relay_url_extension"
POLLS_WITHOUT_PATTERN = "rounded_proxy_poll_without_relay_url_extension"
REJECTED_POLLS = "rounded_proxy_poll_rejected_relay_url_extension"
ANSWERS = "rounded_proxy_answer"
CLIENTS = "rounded_client_poll"
SILENT_PROXIES = "rounded_silent_proxy"
NEW_ADDRESSES = "proxy"

NO_COUNTRY = "??"

_POLL_LINES = {
    POLLS_WITH_PATTERN: "snowflake-proxy-poll-with-relay-url-count",
    POLLS_WITHOUT_PATTERN: "snowflake-proxy-poll-without-relay-url-count",
    REJECTED_POLLS: "snowflake-proxy-rejected-for-relay-url-count",
}
_CLIENT_LINES = {
    "matched": "client-snowflake-match-count",
    "timeout": "client-snowflake-timeout-count",
    "denied": "client-denied-count",
}


class Counters:
    def __init__(self, geoip: GeoIP, tally: Tally) -> None:
        self.geoip = geoip
        self.tally = tally
        # Since the process started.
        self.counts: defaultdict[Event, int] = defaultdict(int)
        self._folded: dict[Event, int] = {}

    def saw_proxy(self, address: str, groups: int, type: str, nat: str) -> None:
        known = self.tally.seen.get(hash(address), 0)
        if known & groups != groups:
            country = self.geoip.country(address) or NO_COUNTRY
            if self.tally.add_address(address, country, groups) and not known:
                self.counts[NEW_ADDRESSES, type, nat, country] += 1

    def fold(self) -> None:
        """Bring the tally's counts up to date."""
        for event, count in self.counts.items():
            if more := count - self._folded.get(event, 0):
                for line in _lines_of(event):
                    self.tally.count(line, more)
        self._folded = dict(self.counts)


def _lines_of(event: Event) -> list[str]:
    name, *labels = event
    if name in _POLL_LINES:
        return [_POLL_LINES[name]]
    if name == POLLS and labels[-1] == "idle":
        return ["snowflake-idle-count"]
    if name != CLIENTS:
        return []
    nat, status, country, method = labels
    lines = [f"client-{method}-count", f"client-{method}-ips {country}"]
    if status in _CLIENT_LINES:
        lines.append(_CLIENT_LINES[status])
    if status == "denied":
        lines.append(f"client-{nat if nat.endswith('restricted') else f'nat-{nat}'}-denied-count")
    return lines
