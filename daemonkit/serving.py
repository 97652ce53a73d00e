"""Puts an API on the listeners that the options name: plain, TLS and onion.

TLS and Tor are imported only when they are used, which saves start-up time and memory.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prometheus_client import Gauge
from twisted.internet.interfaces import IProtocolFactory
from twisted.logger import Logger

from daemonkit.errors import UserError
from daemonkit.listening import claim_descriptors, describe
from daemonkit.web.api import Api
from daemonkit.web.eager import write_eagerly
from daemonkit.web.limits import Limits
from daemonkit.web.server import HttpServer

if TYPE_CHECKING:
    from daemonkit.daemon import Daemon

_log = Logger()


def serve(daemon: "Daemon", api: Api, default: str, cert: Path | None, key: Path | None) -> HttpServer:
    server = _add_server(daemon, api)
    plain = server.factory()
    secured = _with_tls(daemon, api, plain, cert, key) if cert or key else None
    for endpoint in daemon.endpoints(default):
        if brings_tls := endpoint.startswith(("ssl:", "tls:")):
            if secured:
                raise UserError("this endpoint has its own certificate; with --cert, listen on tcp:")
            from daemonkit.tls import offer_http_1

            offer_http_1(plain)
        port = daemon.listen(endpoint, secured or plain)
        if daemon.options["http"] == "lean":
            write_eagerly(port)
        daemon.urls.append(describe(port, secure=brings_tls or secured is not None))
    if daemon.options["onion"]:
        _publish_onion(daemon, api, server.factory(onion=True))
    return server


def export(api: Api, name: str, meaning: str, read: Callable[[], float]) -> None:
    Gauge(name, meaning, namespace="waypost", registry=api.registry).set_function(read)


def _add_server(daemon: "Daemon", api: Api) -> HttpServer:
    wanted = daemon.options["max-connections"]
    room = claim_descriptors(wanted)
    if room < wanted:
        notice = "The limit on open files leaves room for {count:,} connections"
        daemon.reactor.callWhenRunning(_log.info, notice, count=room)
    server = HttpServer(
        daemon.reactor, api, Limits(connections=room), stock=daemon.options["http"] == "stock"
    )

    def crowd() -> int:
        # Whoever reads the metrics must not be able to watch one user come and go.
        return -(-len(server.connections) // 8) * 8

    export(api, "open_connections", "Open HTTP connections, rounded up to a multiple of 8.", crowd)
    export(api, "max_connections", "The most HTTP connections.", lambda: room)
    return daemon.add(server)


def _with_tls(
    daemon: "Daemon", api: Api, factory: IProtocolFactory, cert: Path | None, key: Path | None
) -> IProtocolFactory:
    if cert is None or key is None:
        raise UserError("TLS needs both --cert and --key")
    from twisted.protocols.tls import TLSMemoryBIOFactory

    from daemonkit.tls import ReloadableCertificate

    certificate = ReloadableCertificate(cert, key)
    daemon.on_reload(certificate.reload)
    meaning = "When the TLS certificate expires."
    export(api, "certificate_expiry_timestamp_seconds", meaning, lambda: certificate.expires)
    secured = TLSMemoryBIOFactory(certificate, False, factory)
    secured.noisy = False
    return secured


def _publish_onion(daemon: "Daemon", api: Api, factory: IProtocolFactory) -> None:
    from daemonkit import onion

    command = daemon.options.command
    source = onion.tor_source(daemon.reactor, daemon.options, daemon.state_dir / f"{command}.tor")
    key = onion.stored_key(daemon.state_dir / f"{command}.onion-key")
    # A listener of its own is what tells visitors apart from programs on this machine.
    address: Any = daemon.listen("127.0.0.1:0", factory).getHost()
    service = daemon.add(onion.OnionService(daemon.reactor, command, source, key, address.port))
    export(api, "onion_published", "1 while tor publishes the onion service.", lambda: service.published)
