"""The bridges that clients may ask for, and which proxies will relay to each.

One rule covers every relay pattern. A bridge has a *target*: its host after ``^``, and after ``*^``
for the default bridge. A proxy has a *reach*, and accepts the targets that end with it.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from daemonkit.addresses import split_url
from daemonkit.errors import quoted
from daemonkit.textfile import FileError, parse_json, read_json, read_lines, trim
from snowflake_broker.messages import DEFAULT_FINGERPRINT

_FINGERPRINT = re.compile(r"[0-9A-F]{40}|[0-9A-F]{64}")
_DEFAULT_MARK = "*"


@dataclass(frozen=True, slots=True)
class Bridge:
    fingerprint: str
    url: str
    target: str

    @classmethod
    def at(cls, url: str, fingerprint: str = DEFAULT_FINGERPRINT) -> "Bridge":
        """Raises ValueError."""
        fingerprint = "".join(fingerprint.split()).upper()
        if not _FINGERPRINT.fullmatch(fingerprint):
            raise ValueError("fingerprint must be 40 or 64 hexadecimal digits")
        parts = split_url(url, ("ws", "wss"))
        if parts is None or not re.fullmatch(r"[!-~]+", url):
            raise ValueError(f"webSocketAddress must be a ws:// or wss:// URL, not {quoted(url)}")
        # Proxies compare the host with their pattern letter by letter.
        user, at, place = parts.netloc.rpartition("@")
        url = parts._replace(netloc=user + at + place.lower()).geturl()
        mark = _DEFAULT_MARK if fingerprint == DEFAULT_FINGERPRINT else ""
        return cls(fingerprint, url, f"{mark}^{parts.hostname}")


DEFAULT_BRIDGE = Bridge.at("wss://snowflake.torproject.net/")


class BridgeList:
    def __init__(self, bridges: Iterable[Bridge] = (DEFAULT_BRIDGE,)) -> None:
        self.by_fingerprint = {bridge.fingerprint: bridge for bridge in bridges}

    def reach(self, pattern: str | None) -> str | None:
        """The longest reach with the same bridges as ``pattern``, or None if it accepts none.

        So however many patterns proxies make up, they fall into a few queues.
        """
        targets = [bridge.target for bridge in self.by_fingerprint.values()]
        if pattern is None:
            # Such a proxy ignores RelayURL, and goes to the default bridge.
            accepted = [target for target in targets if target.startswith(_DEFAULT_MARK)]
        else:
            accepted = [target for target in targets if covers(pattern, target.lstrip(_DEFAULT_MARK))]
        if not accepted:
            return None
        reach = accepted[0]
        for target in accepted:
            while not target.endswith(reach):
                reach = reach[1:]
        return reach


def covers(pattern: str, narrower: str) -> bool:
    """Whether ``pattern`` accepts every host that ``narrower`` does."""
    return narrower.removesuffix("$").endswith(pattern.removesuffix("$"))


def read_bridge_list(path: Path) -> BridgeList:
    """JSON Lines, or a JSON array of the same objects. Raises FileError."""
    lines = read_lines(path, trailing_comments=False)
    entries: list[tuple[int | None, object]]
    if lines and lines[0][1].startswith("["):
        entries = [(None, entry) for entry in read_json(path)]
    else:
        entries = [(number, parse_json(line, path, number)) for number, line in lines]
    bridges: dict[str, Bridge] = {}
    for number, entry in entries:
        try:
            bridge = _bridge_of(entry)
        except ValueError as error:
            raise FileError(path, str(error), number) from None
        if bridges.setdefault(bridge.fingerprint, bridge) != bridge:
            raise FileError(path, f"{bridge.fingerprint} is listed with two addresses", number)
    if not bridges:
        raise FileError(path, "the file lists no bridge")
    return BridgeList(bridges.values())


def _bridge_of(entry: object) -> Bridge:
    fields = {trim(key).lower(): value for key, value in entry.items()} if isinstance(entry, dict) else {}
    url, fingerprint = fields.get("websocketaddress"), fields.get("fingerprint")
    if not (isinstance(url, str) and isinstance(fingerprint, str)):
        raise ValueError("expected an object with the strings webSocketAddress and fingerprint")
    return Bridge.at(trim(url), fingerprint)
