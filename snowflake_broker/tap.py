"""``twistd snowflake-broker``: wires the broker together."""

import os
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from twisted.internet.threads import deferToThread
from twisted.logger import Logger

from daemonkit.daemon import Daemon
from daemonkit.errors import UserError
from daemonkit.files import OWNER_ONLY
from daemonkit.geoip import GeoIP, tor_files
from daemonkit.textfile import read_token
from snowflake_broker.api import BrokerApi
from snowflake_broker.bridges import read_bridge_list
from snowflake_broker.broker import Broker, Rules
from snowflake_broker.group.url import RedisAddress, parse_redis_url
from snowflake_broker.metrics.archive import SCHEMA, Archive, append_once
from snowflake_broker.metrics.counters import Counters
from snowflake_broker.metrics.intervals import Intervals
from snowflake_broker.metrics.reports import BrokerCollector
from snowflake_broker.metrics.tally import Tally
from snowflake_broker.options import DEFAULT_LISTENER, BrokerOptions
from snowflake_broker.pacing import read_intervals
from snowflake_broker.store import IMatchStore, LocalStore
from snowflake_broker.workers import Supervisor, Worker

Options = BrokerOptions

_log = Logger()


def makeService(options: BrokerOptions) -> Daemon:
    worker = Worker.of_this_process()
    if worker is not None:
        worker.adjust(options)
    elif options["workers"] > 1:
        with Supervisor.starting(options) as supervisor:
            assert isinstance(supervisor, Supervisor)
            # The workers would find these mistakes too, but only after twistd had detached.
            _redis_address(options)
            for read in _readers(options).values():
                read()
            supervisor.prepare()
        return supervisor
    with Daemon.starting(options) as daemon:
        daemon.serve(_make_api(daemon, options, worker), DEFAULT_LISTENER)
        if worker is not None:
            daemon.every(1, partial(worker.stop_if_orphaned, daemon.reactor))
    return daemon


def _make_api(daemon: Daemon, options: BrokerOptions, worker: Worker | None) -> BrokerApi:
    reactor, address = daemon.reactor, _redis_address(options)
    archive = Archive(daemon.database(SCHEMA))
    store: IMatchStore = LocalStore()
    group = others = redis_trouble = None
    if address is not None:
        from snowflake_broker.group.link import Link
        from snowflake_broker.group.metrics import GroupMetrics
        from snowflake_broker.group.roll_call import RollCall
        from snowflake_broker.group.store import RedisStore

        link = daemon.add(Link(reactor, address))
        store = RedisStore(link, options["client-timeout"])
        group, others = GroupMetrics(reactor, link, options["metrics-interval"]), RollCall(reactor, link)
        redis_trouble = partial(getattr, link, "trouble")

    counters = Counters(GeoIP(), Tally(0))
    rules = Rules(
        options["client-timeout"],
        options["proxy-timeout"],
        bool(options["strict-nat"]),
        options["allowed-relay-pattern"],
    )
    broker = Broker(reactor, store, counters, rules)
    daemon.on_drain(broker.drain)
    _follow_files(daemon, options, broker, counters)

    intervals = Intervals(
        reactor, counters, archive, options["metrics-interval"], _log_writer(options), group
    )
    daemon.add(intervals)
    daemon.every(intervals.sync_seconds, intervals.sync)

    api = BrokerApi(
        broker,
        intervals,
        trusted_hops=options["trusted-hops"],
        redis_trouble=redis_trouble,
        others=others,
        worker=worker,
    )
    api.registry.register(BrokerCollector(broker, counters))
    return api


def _redis_address(options: BrokerOptions) -> RedisAddress | None:
    url = read_token(options["redis-file"]) if options["redis-file"] else options["redis"]
    if url is None:
        return None
    try:
        import_module("hiredis")
    except ImportError:
        raise UserError(
            'Redis needs the redis extra: in the source folder, run pip install ".[redis]"'
        ) from None
    return parse_redis_url(url)


def _readers(options: BrokerOptions) -> dict[str, Callable[[], Any]]:
    """How to read each kind of file that is in use."""
    readers: dict[str, Callable[[], Any]] = {}
    if path := options["bridge-list-path"]:
        readers["bridges"] = partial(read_bridge_list, path)
    if path := options["poll-interval-filepath"]:
        readers["intervals"] = partial(read_intervals, path)
    if not options["disable-geoip"]:
        chosen = [path for path in (options["geoipdb"], options["geoip6db"]) if path]
        readers["geoip"] = lambda: GeoIP(chosen or tor_files())
    return readers


def _follow_files(daemon: Daemon, options: BrokerOptions, broker: Broker, counters: Counters) -> None:
    def follow(read: Callable[[], Any], use: Callable[[Any], object]) -> None:
        use(read())
        daemon.on_reload(lambda: deferToThread(read).addCallback(use))

    users: dict[str, Callable[[Any], object]] = {
        "bridges": broker.use_bridges,
        "intervals": broker.use_poll_intervals,
        "geoip": partial(setattr, counters, "geoip"),
    }
    for kind, read in _readers(options).items():
        follow(read, users[kind])
    if not (options["disable-geoip"] or counters.geoip.paths):
        advice = "No GeoIP files, so every country is ??. Install tor-geoipdb, or give --geoipdb."
        daemon.reactor.callWhenRunning(_log.warn, advice)


def _log_writer(options: BrokerOptions) -> Callable[[str], Any] | None:
    if (path := options["metrics-log"]) is None:
        return None
    # Better to learn now that it cannot be written than in a day's time.
    os.close(os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, OWNER_ONLY))
    return lambda document: deferToThread(append_once, path, document)
