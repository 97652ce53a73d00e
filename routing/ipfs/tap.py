"""``twistd delegated-routing``."""

from twisted.python import usage

from daemonkit.daemon import Daemon
from daemonkit.dialing import make_http, quiet_pool
from daemonkit.options import DatabaseOptions, one_of, path, positive_number, whole_number
from daemonkit.textfile import read_token
from routing.ipfs.api import RoutingApi
from routing.ipfs.client import api_root
from routing.ipfs.metrics import Metrics
from routing.ipfs.multiaddr import Reach
from routing.ipfs.ratelimit import RateLimiter
from routing.ipfs.router import Router
from routing.ipfs.schema import SCHEMA
from routing.ipfs.store import Store
from routing.ipfs.upstreams import Upstreams
from routing.ipfs.writer import Caps

DEFAULT_LISTENER = "127.0.0.1:8190"
TIDY_SECONDS = 5
FORGET_SENDERS_SECONDS = 60
_IDLE_CONNECTIONS_PER_UPSTREAM = 16


class Options(DatabaseOptions):
    command = "delegated-routing"

    optParameters = [
        ["write-token-file", None, None, "A file with the Bearer token for unsigned records.", path],
        ["empty-status", None, "404", "The status of an empty answer: 404 or 200.", one_of("404", "200")],
        ["rate-limit", None, 50, "Requests a second from one remote address; 0 for no limit.", whole_number],
        ["max-records", None, Caps.records, "The most provider records, one for each key.", positive_number],
        ["max-megabytes", None, Caps.record_bytes >> 20, "The most MiB of records' JSON.", positive_number],
        ["max-names", None, Caps.names, "The most IPNS names.", positive_number],
    ]
    optFlags = [["public", None, "Drop private addresses from records."]]

    def __init__(self) -> None:
        super().__init__()
        self["upstream"] = []

    def opt_upstream(self, url: str) -> None:
        """The URL of another router, whose answers are merged with ours. Repeat it for several."""
        try:
            root = api_root(url)
        except ValueError as error:
            raise usage.UsageError(f"--upstream: {error}") from None
        if root not in self["upstream"]:
            self["upstream"].append(root)


def makeService(options: Options) -> Daemon:
    with Daemon.starting(options) as daemon:
        caps = Caps(options["max-records"], options["max-megabytes"] << 20, options["max-names"])
        least_reach = Reach.PUBLIC if options["public"] else Reach.PRIVATE
        metrics = Metrics()
        router = Router(
            daemon.reactor,
            Store(daemon.database(SCHEMA), caps),
            metrics,
            least_reach=least_reach,
            upstreams=_upstreams(daemon, least_reach, metrics),
        )
        daemon.every(TIDY_SECONDS, router.tidy, now=True)
        api = RoutingApi(
            router,
            limiter=_limiter(daemon),
            empty_status=int(options["empty-status"]),
            trusted_hops=options["trusted-hops"],
        )

        def read_write_token() -> None:
            if token_file := options["write-token-file"]:
                api.write_token = read_token(token_file)

        read_write_token()
        daemon.on_reload(read_write_token)
        daemon.serve(api, DEFAULT_LISTENER)
    return daemon


def _limiter(daemon: Daemon) -> RateLimiter | None:
    if not daemon.options["rate-limit"]:
        return None
    limiter = RateLimiter(daemon.reactor, daemon.options["rate-limit"])
    daemon.every(FORGET_SENDERS_SECONDS, limiter.forget_idle)
    return limiter


def _upstreams(daemon: Daemon, least_reach: Reach, metrics: Metrics) -> Upstreams | None:
    if not daemon.options["upstream"]:
        return None
    pool = quiet_pool(daemon.reactor)
    pool.maxPersistentPerHost = _IDLE_CONNECTIONS_PER_UPSTREAM
    http = make_http(daemon.reactor, tor_socks=daemon.options["tor-socks"], pool=pool)
    upstreams = Upstreams(daemon.reactor, http, daemon.options["upstream"], least_reach, metrics.upstream)
    daemon.on_drain(upstreams.drain)
    daemon.on_drain(pool.closeCachedConnections)
    return upstreams
