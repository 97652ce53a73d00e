"""``twistd oonid``."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from twisted.logger import Logger
from twisted.python.usage import UsageError

from daemonkit.addresses import join_host_port, parse_ip
from daemonkit.daemon import Daemon
from daemonkit.dialing import is_onion, make_http, quiet_pool
from daemonkit.options import DaemonOptions, path, positive_number, seconds
from daemonkit.textfile import FileError, read_token
from ooniprobe_ctl.api import OonidApi
from ooniprobe_ctl.backend import base_url, web_url
from ooniprobe_ctl.consent import PUBLIC_BOUNCER, Consent, is_on_loopback
from ooniprobe_ctl.control import Control, Settings
from ooniprobe_ctl.countries import country_code
from ooniprobe_ctl.decks.schedule import CHECK_SECONDS
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.nettests import Context, INettest, TorSettings, Trust, discover
from ooniprobe_ctl.nettests.arguments import endpoint
from ooniprobe_ctl.nettests.arguments import seconds as tor_seconds
from ooniprobe_ctl.targets import TargetsJob

DEFAULT_LISTENER = "127.0.0.1:8842"
DEFAULT_CONTROL = "example.org:443"
IDLE_CONNECTION_SECONDS = 4

_log = Logger()


def _size(text: str) -> int:
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) *([kmgt]?)i?b?", text.strip().lower())
    if not found or not float(found[1]):
        raise ValueError("expected a size such as 500M or 2G")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def _resolver(text: str) -> tuple[str, int]:
    host, port = endpoint(text, 53)
    if host != "localhost" and parse_ip(host) is None:
        raise ValueError("expected an IP address and a port, such as 192.0.2.1:53")
    return "127.0.0.1" if host == "localhost" else host, port


def _control_host(text: str) -> str:
    return join_host_port(*endpoint(text, 443))


class Options(DaemonOptions):
    command = "oonid"

    optParameters: list[list[Any]] = [
        ["token-file", None, None, "A file with the Bearer token that remote requests need.", path],
        ["bouncer", None, PUBLIC_BOUNCER, "The service that names the test helpers and collects.", base_url],
        ["collector", None, None, "Upload here, and not to the bouncer.", base_url],
        ["resolver", None, None, "HOST:PORT of a DNS server to test in place of the system's.", _resolver],
        ["ca-file", None, None, "More PEM certificate authorities to trust when measuring.", path],
        [
            "concurrency",
            None,
            Settings.concurrency,
            "The most inputs that a run measures at once.",
            positive_number,
        ],
        [
            "quota",
            None,
            Settings.quota,
            "The most bytes that results may take, or a size such as 500M.",
            _size,
        ],
        ["decks-dir", None, None, "A folder of decks, besides decks/ in the state directory.", path],
        ["inputs-url", None, None, "Where global.csv and cc.csv are (default: the Citizen Lab's).", base_url],
        ["rdsys", None, None, "An rdsys backend, whose bridges this probe will measure.", base_url],
        ["rdsys-token-file", None, None, "A file with this probe's token for --rdsys.", path],
        ["rdsys-country", None, None, "The country to report for (default: detected).", country_code],
        ["rdsys-interval", None, 3600, "Seconds between rounds of measuring bridges.", seconds],
        ["rdsys-timeout", None, 120, "Seconds that tor gets to connect through each bridge.", tor_seconds],
        [
            "rdsys-control",
            None,
            None,
            f"A HOST:PORT that shows we are online (default: {DEFAULT_CONTROL}).",
            _control_host,
        ],
    ]
    optFlags: list[list[Any]] = [
        ["publish", None, "Allow uploads to OONI's public collector, and to addresses in deck files."],
        ["allow-private", None, "Record pages whose names resolve to private addresses. For labs."],
    ]

    def __init__(self) -> None:
        super().__init__()
        self["geoip-url"], self["ip-lookup-url"] = [], []

    def opt_geoip_url(self, url: str) -> None:
        """An MMDB file to download on request, gzipped or not. Repeatable (default: DB-IP's two)."""
        self._add_url("geoip-url", url)

    def opt_ip_lookup_url(self, url: str) -> None:
        """A page that shows the probe its address. Repeatable (default: Cloudflare's, Ubuntu's)."""
        self._add_url("ip-lookup-url", url)

    def _add_url(self, name: str, url: str) -> None:
        try:
            self[name].append(web_url(url))
        except ValueError as error:
            raise UsageError(f"--{name}: {error}") from None

    def postOptions(self) -> None:
        super().postOptions()
        if bool(self["rdsys"]) != bool(self["rdsys-token-file"]):
            raise UsageError("--rdsys and --rdsys-token-file go together")
        if self["decks-dir"] and not self["decks-dir"].is_dir():
            raise FileError(self["decks-dir"], "there is no such folder")


def makeService(options: Options) -> Daemon:
    with Daemon.starting(options) as daemon:
        settings = Settings(
            Consent(options["bouncer"], options["collector"], bool(options["publish"])),
            options["quota"],
            options["concurrency"],
            options["decks-dir"],
            options["inputs-url"],
            options["geoip-url"],
            options["ip-lookup-url"],
        )
        context, nettests = _context(daemon, options), discover()
        control = Control(daemon.state_dir, settings, context, Disk(daemon.reactor), nettests)
        for service in control.services:
            daemon.add(service)
        daemon.every(CHECK_SECONDS, control.schedule.start_due_deck)
        daemon.on_reload(control.resources.forget_geoip)
        if options["rdsys"]:
            _measure_bridges(daemon, options, context, control, nettests)
        api = OonidApi(control, trusted_hops=options["trusted-hops"])
        if options["token-file"]:
            _follow_token(daemon, options["token-file"], lambda token: setattr(api, "token", token))
        daemon.serve(api, DEFAULT_LISTENER)
    return daemon


def _context(daemon: Daemon, options: Options) -> Context:
    pool = quiet_pool(daemon.reactor)
    pool.maxPersistentPerHost = options["concurrency"]
    # Shorter than servers keep theirs, since a POST on a connection that has just closed is lost.
    pool.cachedConnectionTimeout = IDLE_CONNECTION_SECONDS
    # Each lookup by the system's resolver takes a thread, for as long as a censor lets it hang.
    daemon.reactor.suggestThreadPoolSize(2 * options["concurrency"] + 10)
    return Context(
        daemon.reactor,
        resolver=options["resolver"],
        allow_private=bool(options["allow-private"]),
        tor=TorSettings(options["tor-socks"], options["torrc"], daemon.state_dir),
        trust=Trust(options["ca-file"]),
        http=make_http(daemon.reactor, tor_socks=options["tor-socks"], pool=pool),
    )


def _follow_token(daemon: Daemon, file: Path, use: Callable[[str], None]) -> None:
    use(read_token(file))
    daemon.on_reload(lambda: use(read_token(file)))


def _measure_bridges(
    daemon: Daemon, options: Options, context: Context, control: Control, nettests: Mapping[str, INettest]
) -> None:
    in_lab = is_on_loopback(options["bouncer"])
    lab_host = _control_host(urlsplit(options["bouncer"]).netloc) if in_lab else None
    job = TargetsJob(
        context,
        control.locator,
        control.registry,
        bridge_test=nettests["bridge_reachability"],
        connect_test=nettests["tcp_connect"],
        url=options["rdsys"],
        control=options["rdsys-control"] or lab_host or DEFAULT_CONTROL,
        country=options["rdsys-country"],
        in_lab=in_lab,
        timeout=options["rdsys-timeout"],
    )
    if _is_in_the_clear(job.url):
        warning = "--rdsys is plain HTTP, so whoever watches this network sees the bridges and the token"
        daemon.reactor.callWhenRunning(_log.warn, warning)
    _follow_token(daemon, options["rdsys-token-file"], lambda token: setattr(job, "token", token))
    daemon.every(options["rdsys-interval"], job.run, now=True)


def _is_in_the_clear(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "http" and not (is_on_loopback(url) or is_onion(parts.hostname or ""))
