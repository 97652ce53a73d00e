"""``twistd invariant-broker``."""

from typing import Any

from daemonkit.addresses import is_public
from daemonkit.daemon import Daemon
from daemonkit.dialing import make_http
from daemonkit.errors import UserError
from daemonkit.options import DatabaseOptions, path, positive_number, whole_number
from daemonkit.textfile import read_token
from routing.invariant.api import BrokerApi
from routing.invariant.broker import DEFAULT_MAX_SERVERS, Broker
from routing.invariant.messages import MAX_TTL
from routing.invariant.probing import Prober, may_reach_private
from routing.invariant.store import SCHEMA

DEFAULT_LISTENER = "127.0.0.1:8280"
# After SIGTERM, a registration whose server has not answered by then gets 503.
DRAIN_SECONDS = 2


class Options(DatabaseOptions):
    command = "invariant-broker"
    longdesc = f"Map server ids to URLs. Listens on {DEFAULT_LISTENER} unless --listen is given."

    optParameters: list[list[Any]] = [
        ["register-token-file", None, None, "A file with the Bearer token that registering needs.", path],
        [
            "url-ttl",
            None,
            0,
            "The ttl in milliseconds of a registration without one; 0 is no limit.",
            whole_number,
        ],
        ["max-servers", None, DEFAULT_MAX_SERVERS, "The most registered servers.", positive_number],
    ]
    optFlags: list[list[Any]] = [
        ["allow-private", None, "Let remote requests register URLs at private addresses."],
    ]

    def postOptions(self) -> None:
        super().postOptions()
        if self["url-ttl"] > MAX_TTL:
            raise UserError(f"--url-ttl: expected at most {MAX_TTL} milliseconds")


def makeService(options: Options) -> Daemon:
    with Daemon.starting(options) as daemon:
        reactor, token_file = daemon.reactor, options["register-token-file"]
        token = token_file and read_token(token_file)
        private = make_http(reactor, tor_socks=options["tor-socks"], allow=may_reach_private)
        public = make_http(reactor, tor_socks=options["tor-socks"], allow=is_public)
        prober = Prober(reactor, private if options["allow-private"] else public, private)
        broker = Broker(
            reactor,
            daemon.database(SCHEMA),
            prober,
            default_ttl=options["url-ttl"],
            max_servers=options["max-servers"],
        )
        api = BrokerApi(daemon.add(broker), register_token=token, trusted_hops=options["trusted-hops"])

        def reload_token() -> None:
            api.register_token = token_file and read_token(token_file)

        daemon.on_reload(reload_token)
        daemon.on_drain(lambda: reactor.callLater(DRAIN_SECONDS, prober.give_up))
        daemon.serve(api, DEFAULT_LISTENER)
        return daemon
