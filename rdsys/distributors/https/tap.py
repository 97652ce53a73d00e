"""``twistd rdsys-https``: its options and its wiring."""

from typing import Any, NamedTuple

from twisted.application.service import IService
from twisted.internet.threads import deferToThread

from daemonkit.daemon import Daemon
from daemonkit.options import path
from rdsys.configfiles import ConfigFiles
from rdsys.distributors.https.api import BridgePages, Offer
from rdsys.distributors.https.languages import SHIPPED, Languages
from rdsys.distributors.pool import PoolSettings
from rdsys.distributors.wiring import (
    DistributorConfig,
    DistributorOptions,
    add_pool,
    read_rotation_key,
    read_source,
)

DEFAULT_ADDRESS = "127.0.0.1:7200"


class Options(DistributorOptions):
    command = "rdsys-https"

    optParameters: list[list[Any]] = [
        ["translations", None, None, "A folder of LANGUAGE.po files, to add or replace translations.", path],
    ]


class _Loaded(NamedTuple):
    config: DistributorConfig
    pool: PoolSettings
    offer: Offer


def makeService(options: Options) -> IService:
    with Daemon.starting(options) as daemon:
        loaded = _load(daemon)
        pool = add_pool(daemon, loaded.pool)
        api = BridgePages(
            daemon.reactor, loaded.offer, pool, trusted_hops=loaded.config.trusted_hops(options)
        )

        async def reload() -> None:
            loaded = await deferToThread(_load, daemon)
            pool.reconfigure(loaded.pool)
            api.offer = loaded.offer

        daemon.on_reload(reload)
        web = loaded.config.web_api
        daemon.serve(api, web.endpoint(DEFAULT_ADDRESS), cert=web.cert, key=web.key)
    return daemon


def _load(daemon: Daemon) -> _Loaded:
    """Reads every file before any is used, so that one mistake changes nothing. It blocks."""
    files = ConfigFiles(daemon.options["config"])
    config = files.section("distributors.https", DistributorConfig)
    source = read_source(files, config, "https", "https")
    if not config.geoip_files:
        # The Go config names the country files only once, for moat, which checks the rest of its section.
        quiet = ConfigFiles(daemon.options["config"], warn=lambda message: None)
        moat = quiet.section("distributors.moat", DistributorConfig)
        config.geoipdb, config.geoip6db = moat.geoipdb, moat.geoip6db
    own_translations = daemon.options["translations"]
    languages = Languages([SHIPPED, own_translations] if own_translations else [SHIPPED])
    pool = PoolSettings(source, read_rotation_key(daemon), config.time_distribution)
    return _Loaded(config, pool, Offer(config.transports, config.load_geoip(), languages))
