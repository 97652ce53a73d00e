"""``twistd ooni-helpers``: its options, and the wiring of its services."""

import errno
from functools import partial
from ipaddress import ip_network
from typing import Any
from urllib.parse import urlsplit

from twisted.internet.error import CannotListenError
from twisted.internet.threads import deferToThread
from twisted.logger import Logger

from daemonkit.addresses import join_host_port, parse_ip, split_host_port
from daemonkit.daemon import Daemon
from daemonkit.errors import UserError
from daemonkit.geoip import GeoIP
from daemonkit.listening import tcp_endpoint
from daemonkit.options import DaemonOptions, path, positive_number
from ooniprobe_ctl.helpers.bouncer import Bouncer, Bound, read_urls
from ooniprobe_ctl.helpers.collector import SCHEMA, Collector
from ooniprobe_ctl.helpers.control import TIMEOUTS, Control
from ooniprobe_ctl.helpers.raw import BoundedFactory, Echo, JsonHeaders
from ooniprobe_ctl.helpers.resolver import DnsOverTcp, DnsOverUdp, Forwarder
from ooniprobe_ctl.nettests import Context, Trust
from ooniprobe_ctl.nettests.arguments import endpoint
from ooniprobe_ctl.nettests.net.dns import system_server
from ooniprobe_ctl.nettests.net.urls import ascii_host, is_private

DEFAULT_LISTENER = "127.0.0.1:8843"

_log = Logger()


def _listener(text: str) -> str:
    host, _ = split_host_port(text)
    if host and not parse_ip(host):
        raise ValueError("expected IP:PORT")
    return text


def _networks(text: str) -> list[Any]:
    return [ip_network(each.strip(), strict=False) for each in text.split(",")]


class Options(DaemonOptions):
    command = "ooni-helpers"

    optParameters: list[list[Any]] = [
        [
            "echo-listen",
            None,
            None,
            "IP:PORT for the TCP echo (default: a free port beside --listen).",
            _listener,
        ],
        ["headers-listen", None, None, "IP:PORT for the JSON headers helper (default: likewise).", _listener],
        ["dns-listen", None, None, "IP:PORT for the DNS helper (default: likewise).", _listener],
        ["public-host", None, None, "The host that the bouncer names for those three.", ascii_host],
        ["dns-allow", None, None, "Networks, with commas between, that may use the DNS helper.", _networks],
        [
            "resolver",
            None,
            None,
            "HOST:PORT of a DNS server to use in place of the system's.",
            partial(endpoint, default_port=53),
        ],
        ["ca-file", None, None, "More certificate authorities for the control to trust, in PEM.", path],
        ["geoip", None, None, "An MMDB file of ASNs, for the control. SIGHUP reloads it.", path],
        ["urls", None, None, "The list of URLs that check-in hands out. SIGHUP reloads it.", path],
        ["quota", None, 10_000, "The most megabytes that the collector stores.", positive_number],
    ]
    optFlags: list[list[Any]] = [
        ["allow-private", None, "For a lab: measure private addresses, and answer DNS questions from them."],
    ]


class _Files:
    """What SIGHUP reloads. A bad file leaves all the old content in use."""

    def __init__(self, options: Options, bouncer: Bouncer) -> None:
        self._options, self._bouncer = options, bouncer
        self.load()

    def load(self) -> None:
        geoip, urls = self._options["geoip"], self._options["urls"]
        self._geoip, self._bouncer.urls = GeoIP([geoip] if geoip else []), read_urls(urls) if urls else []

    def asn_of(self, address: str) -> int | None:
        return self._geoip.locate(address).asn


def makeService(options: Options) -> Daemon:
    from ooniprobe_ctl.helpers.api import HelpersApi

    with Daemon.starting(options) as daemon:
        bouncer = Bouncer(public_host=options["public-host"])
        files = _Files(options, bouncer)
        daemon.on_reload(lambda: deferToThread(files.load))
        context = Context(
            daemon.reactor,
            resolver=options["resolver"],
            allow_private=bool(options["allow-private"]),
            asn_of=files.asn_of,
            trust=Trust(options["ca-file"]),
            timeouts=TIMEOUTS,
        )
        collector = Collector(daemon.database(SCHEMA), daemon.reactor, options["quota"] * 10**6)
        daemon.every(3600, collector.forget_old_reports)
        control = Control(context)
        daemon.on_drain(control.drain)
        api = HelpersApi(bouncer, collector, control, trusted_hops=options["trusted-hops"])
        daemon.serve(api, DEFAULT_LISTENER)

        beside = join_host_port(urlsplit(daemon.urls[0]).hostname or "127.0.0.1", 0)
        echo = BoundedFactory(daemon.reactor, Echo, api.served.labels("echo").inc)
        headers = BoundedFactory(daemon.reactor, JsonHeaders, api.served.labels("headers").inc)
        upstream = options["resolver"] or system_server()
        forwarder = Forwarder(
            daemon.reactor, upstream, partial(_may_ask, options), api.served.labels("dns").inc
        )
        bouncer.bound = {
            "tcp-echo": _listen(daemon, options["echo-listen"] or beside, echo),
            "http-return-json-headers": _listen(daemon, options["headers-listen"] or beside, headers),
            "dns": _serve_dns(daemon, options["dns-listen"] or beside, forwarder),
        }
        daemon.reactor.callWhenRunning(_announce, bouncer)
        return daemon


def _listen(daemon: Daemon, address: str, factory: BoundedFactory) -> Bound:
    bound: Any = daemon.listen(tcp_endpoint(address), factory).getHost()
    return bound.host, bound.port


def _may_ask(options: Options, client: str) -> bool:
    peer = parse_ip(client)
    if peer is None:
        return False
    listed = any(peer in network for network in options["dns-allow"] or ())
    return listed or peer.is_loopback or (bool(options["allow-private"]) and is_private(client))


def _serve_dns(daemon: Daemon, address: str, forwarder: Forwarder) -> Bound:
    host, port = _listen(daemon, address, BoundedFactory(daemon.reactor, partial(DnsOverTcp, forwarder)))
    try:
        udp = daemon.reactor.listenUDP(port, DnsOverUdp(forwarder), host)
    except CannotListenError as error:
        if not split_host_port(address)[1] and error.socketError.errno == errno.EADDRINUSE:
            # A port that is free for TCP may be taken for UDP.
            return _serve_dns(daemon, address, forwarder)
        raise UserError(f"cannot listen on UDP {address}: {error.socketError.strerror}") from None
    daemon.on_drain(udp.stopListening)
    return host, port


def _announce(bouncer: Bouncer) -> None:
    for name, bound in bouncer.bound.items():
        _log.info("The helper {name} is at {address}", name=name, address=join_host_port(*bound))
