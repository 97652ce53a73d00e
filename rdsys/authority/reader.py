"""Reads the files together, and lets the last good reading stand in for one that looks damaged."""

import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from daemonkit.textfile import FileError, open_text
from rdsys.authority import parsing
from rdsys.authority.blocklists import Countries, read_countries
from rdsys.authority.keywords import KeywordFile
from rdsys.authority.parsing import Listing
from rdsys.config import BackendConfig

HOLD_SECONDS = 3 * 3600

_STATUS_TROUBLES = {
    "missing": "cannot be read",
    "cut": "does not end in a newline",
    "shrunk": "lists under half the bridges that it did",
    "down": "lists under half of its bridges as running",
}

_Listings = dict[str, Listing]
_Parser = Callable[[KeywordFile, _Listings], None]


@dataclass
class Reading:
    # A listing that has not changed is the same object as in the reading before.
    listings: Mapping[str, Listing] = field(default_factory=dict)
    # False until each of the authority's files has been found, since a part would pass for the whole.
    usable: bool = False
    # Whether to ignore the Running flag, which a restarted authority gives to nearly nobody.
    offer_all: bool = False
    blocked: Countries = field(default_factory=dict)
    allowed: Countries = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    # The config keys of the files that were not believed.
    distrusted: set[str] = field(default_factory=set)
    # When to read again even if no file changes, because a stand-in runs out.
    reread_at: float | None = None


def watched_paths(config: BackendConfig) -> list[Path]:
    journalled = [name for name in (config.descriptors_file, config.extrainfo_file) if name]
    names = [config.networkstatus_file, config.blocklist_file, config.allowlist_file, *journalled]
    return [Path(name) for name in (*names, *(f"{name}.new" for name in journalled)) if name]


class AuthorityReader:
    """It blocks, so it belongs in a thread."""

    def __init__(self) -> None:
        self._last = Reading()
        self._troubled_since: dict[str, float] = {}

    def read(self, config: BackendConfig, now: float) -> Reading:
        attempt = _Attempt(self._last, self._troubled_since, now)
        self._last, self._troubled_since = attempt.read(config), attempt.troubled_since
        return self._last


class _Attempt:
    def __init__(self, last: Reading, troubled_before: Mapping[str, float], now: float) -> None:
        self._last, self._troubled_before, self._now = last, troubled_before, now
        self._reading = Reading(usable=True)
        # The config keys of the files of which nothing could be read.
        self._unread: set[str] = set()
        self.troubled_since: dict[str, float] = {}

    def read(self, config: BackendConfig) -> Reading:
        reading, earlier = self._reading, self._last.listings
        listings = self._read_status(config.networkstatus_file) if config.networkstatus_file else {}
        self._read_descriptors(config.descriptors_file, listings)
        self._read_extrainfo(config.extrainfo_file, listings)
        if self._unread and not self._last.usable:
            reading.usable, listings = False, {}
            reading.distrusted.update(self._unread)
            reading.problems.append(f"requests for bridges wait for {' and '.join(sorted(self._unread))}")
        kept = (earlier[key] if earlier.get(key) == listing else listing for key, listing in listings.items())
        reading.listings = {listing.fingerprint: listing for listing in kept}
        reading.blocked = self._read_list("blocklist_file", config.blocklist_file, self._last.blocked)
        reading.allowed = self._read_list("allowlist_file", config.allowlist_file, self._last.allowed)
        return reading

    def _may_hold(self, key: str, trouble: str) -> bool:
        """Notes a trouble with a file, and says whether it is young enough to be bridged over."""
        name = f"{key} {trouble}"
        since = self.troubled_since[name] = min(self._troubled_before.get(name, self._now), self._now)
        self._reading.distrusted.add(key)
        if self._now >= (deadline := since + HOLD_SECONDS):
            return False
        self._reading.reread_at = min(self._reading.reread_at or deadline, deadline)
        return True

    def _read_status(self, name: str) -> _Listings:
        reading, last = self._reading, self._last
        listings: _Listings = {}
        files = self._parse([Path(name)], parsing.STATUS_LINES, parsing.parse_status, listings)
        found = {
            "missing": not files,
            "cut": bool(files) and not files[0].tail.rstrip(" \t\x1a").endswith("\n"),
            "shrunk": bool(files) and 2 * len(listings) < len(last.listings),
            "down": 2 * sum([each.flags.running for each in listings.values()]) < len(listings),
        }
        held = [
            trouble for trouble in found if found[trouble] and self._may_hold("networkstatus_file", trouble)
        ]
        if found["missing"] or (found["cut"] and not listings):
            self._unread.add("networkstatus_file")
        if not held:
            return listings
        said = f"{name}: the file {_STATUS_TROUBLES[held[0]]}"
        if last.listings and not (last.offer_all and held == ["down"]):
            reading.problems.append(f"{said}, so its last good content stays in use")
            reading.offer_all = last.offer_all
            return {
                key: Listing(key, each.address, each.port, each.or_addresses, each.flags)
                for key, each in last.listings.items()
            }
        reading.offer_all = "down" in held
        if files:
            reading.problems.append(f"{said}, but there is no earlier content to use instead")
        return listings

    def _read_descriptors(self, name: str, listings: _Listings) -> None:
        key = "descriptors_file"
        damaged = self._read_pair(key, name, parsing.DESCRIPTOR_LINES, parsing.parse_descriptors, listings)
        for listing, old in self._to_restore(key, "descriptor_published", listings, damaged):
            listing.request, listing.descriptor_published = old.request, old.descriptor_published
        if listings and not any(listing.descriptor_published for listing in listings.values()):
            self._unread.add(key)

    def _read_extrainfo(self, name: str, listings: _Listings) -> None:
        key = "extrainfo_file"
        damaged = self._read_pair(key, name, parsing.EXTRAINFO_LINES, parsing.parse_extrainfo, listings)
        lost = self._to_restore(key, "extrainfo_published", listings, damaged)
        # A file that is cut between two records shows no damage, and must not expose a bridge as vanilla.
        for listing in listings.values():
            old = None if listing.extrainfo_published else self._last.listings.get(listing.fingerprint)
            if old and old.transports and old.descriptor_published == listing.descriptor_published:
                lost.append((listing, old))
        for listing, old in lost:
            listing.transports, listing.extrainfo_published = old.transports, old.extrainfo_published
        if name and listings and not any(listing.extrainfo_published for listing in listings.values()):
            self._reading.problems.append(f"{name}: no listed bridge has a record, so none has a transport")

    def _to_restore(
        self, key: str, published: str, listings: _Listings, damaged: bool
    ) -> list[tuple[Listing, Listing]]:
        """The bridges whose latest record a damaged file has lost, each with its earlier listing."""
        known, lost = 0, []
        for old in self._last.listings.values():
            if (before := getattr(old, published)) and (listing := listings.get(old.fingerprint)):
                known += 1
                if getattr(listing, published) < before:
                    lost.append((listing, old))
        vanished = sum(not getattr(listing, published) for listing, _ in lost)
        if lost and (damaged or 2 * vanished > known) and self._may_hold(key, "damaged"):
            self._reading.problems.append(
                f"{key}: the file looks damaged, so {len(lost):,} bridges keep their last good record"
            )
            return lost
        return []

    def _read_pair(
        self, key: str, name: str, pattern: re.Pattern[str], parse: _Parser, listings: _Listings
    ) -> bool:
        """Whether the file or its journal shows signs of damage."""
        if not name:
            return False
        present = [path for path in (Path(name), Path(f"{name}.new")) if not _is_missing(path)]
        files = self._parse(present or [Path(name)], pattern, parse, listings)
        if listings and not files:
            self._unread.add(key)
        return len(files) < max(len(present), 1) or any(
            file.fault_count or (file.tail.strip() and not file.tail.rstrip().endswith("SIGNATURE-----"))
            for file in files
        )

    def _parse(
        self, paths: list[Path], pattern: re.Pattern[str], parse: _Parser, listings: _Listings
    ) -> list[KeywordFile]:
        """The files that could be read to their end."""
        problems = self._reading.problems
        opened, finished = [], []
        with ExitStack() as stack:
            # The journal is opened first, so that nothing is missed if tor folds it into the main file.
            for path in reversed(paths):
                try:
                    opened.append(KeywordFile(path, stack.enter_context(open_text(path)), pattern))
                except FileError as error:
                    problems.append(str(error))
            for file in reversed(opened):
                try:
                    parse(file, listings)
                    problems += file.problems()
                    finished.append(file)
                except FileError as error:
                    problems.append(str(error))
        return finished

    def _read_list(self, key: str, name: str, earlier: Countries) -> Countries:
        if not name:
            return {}
        try:
            countries, problems = read_countries(Path(name))
        except FileError as error:
            countries, problems = earlier, [str(error)]
            self._reading.distrusted.add(key)
        self._reading.problems += problems
        return countries


def _is_missing(path: Path) -> bool:
    try:
        path.stat()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False
