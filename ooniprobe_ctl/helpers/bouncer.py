"""The bouncer: it tells a probe where the helpers are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from twisted.logger import Logger

from daemonkit.addresses import join_host_port
from daemonkit.dialing import is_onion
from daemonkit.textfile import FileError, read_text, table_rows
from ooniprobe_ctl.helpers.messages import ListedUrl
from ooniprobe_ctl.nettests import Nettest
from ooniprobe_ctl.urllists import derive_inputs, list_lines

Bound = tuple[str, int]

_log = Logger()


@dataclass
class Bouncer:
    """``bound`` holds the address that each legacy helper really listens on, by its name."""

    bound: dict[str, Bound] = field(default_factory=dict)
    # The host by which probes reach the legacy helpers, where that is not the bound one.
    public_host: str | None = None
    urls: Sequence[ListedUrl] = field(default_factory=list)

    def helpers(
        self, own_url: str, own_address: str | None, *, local: bool, by_onion: bool
    ) -> dict[str, list[dict[str, str]]]:
        """``own_url`` is how the probe named this daemon, and ``own_address`` where its request arrived."""
        if is_onion(urlsplit(own_url).hostname or ""):
            by_onion = True
            control = {"address": "httpo://" + own_url.partition("://")[2], "type": "onion"}
        else:
            # A Go probe takes only this type, whatever the scheme.
            control = {"address": own_url, "type": "https"}
        listed = {"web-connectivity": [control]}
        for name, (host, port) in self.bound.items():
            # An onion service must not give away where it runs, unless its operator names that.
            if reachable := self.public_host or (None if by_onion else _host_for(host, own_address, local)):
                listed[name] = [{"address": _legacy_address(name, reachable, port), "type": "legacy"}]
        return listed

    def urls_in(self, categories: Sequence[str]) -> list[ListedUrl]:
        return [each for each in self.urls if not categories or each.category_code in categories]


def _host_for(bound: str, own_address: str | None, local: bool) -> str | None:
    host = own_address if ip_address(bound).is_unspecified else bound
    # A probe elsewhere would dial its own loopback, and take the refusal for a middlebox.
    return host if host and (local or not ip_address(host).is_loopback) else None


def _legacy_address(name: str, host: str, port: int) -> str:
    if name == "http-return-json-headers":
        return f"http://{join_host_port(host, port)}".removesuffix(":80")
    # OONI's own probes add port 80 to the echo's address themselves.
    return host if name == "tcp-echo" and port == 80 else join_host_port(host, port)


def read_urls(path: Path) -> list[ListedUrl]:
    """Plain lines, or a table as in the Citizen Lab's lists. A bad line is logged, and costs only itself."""
    text = read_text(path)
    try:
        lines = list_lines(text)
        details = dict(table_rows(text, "url") or ())
    except ValueError as error:
        raise FileError(path, str(error)) from None
    listed = []
    for number, line in lines:
        inputs = derive_inputs([(number, line)], Nettest().parse_input)
        row = {re.sub(r"[ _-]", "", name): cell for name, cell in details.get(number, {}).items()}
        category = row.get("categorycode", "").upper()
        listed += [ListedUrl(url, category or "MISC") for url in inputs.usable]
        for _, cause in inputs.skipped:
            _log.warn("Skipping {place}", place=str(FileError(path, cause, number)))
    if not listed:
        raise FileError(path, "no line of the file is a usable URL")
    return listed
