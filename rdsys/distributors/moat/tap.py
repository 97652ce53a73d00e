"""``twistd rdsys-moat``: its options and its wiring."""

from pathlib import Path
from typing import NamedTuple

from twisted.application.service import IService
from twisted.internet.threads import deferToThread

from daemonkit.daemon import Daemon
from daemonkit.dialing import make_http
from daemonkit.errors import quoted
from rdsys.config import FileName
from rdsys.configfiles import ConfigFiles, log_warning
from rdsys.distributors.cache import Cache
from rdsys.distributors.moat.advisor import Advisor, Policy
from rdsys.distributors.moat.api import MoatApi
from rdsys.distributors.moat.builtin import BuiltinBridges, Lines, read_builtin_source
from rdsys.distributors.moat.circumvention import read_defaults, read_dummy_bridges, read_map
from rdsys.distributors.moat.messages import Advice, Bridges, Setting
from rdsys.distributors.pool import PoolSettings
from rdsys.distributors.rotation import Rotation
from rdsys.distributors.wiring import (
    DistributorConfig,
    DistributorOptions,
    add_pool,
    read_rotation_key,
    read_source,
    state_file,
)

DEFAULT_ADDRESS = "127.0.0.1:7500"


class Options(DistributorOptions):
    command = "rdsys-moat"


class MoatConfig(DistributorConfig, kw_only=True):
    circumvention_map: FileName = ""
    circumvention_defaults: FileName = ""
    builtin_bridges_url: FileName = ""
    dummy_bridges_file: FileName = ""
    shim_tokens: dict[str, str] = {}


class _Loaded(NamedTuple):
    config: MoatConfig
    pool: PoolSettings
    policy: Policy
    builtin: str | Lines


def makeService(options: Options) -> IService:
    with Daemon.starting(options) as daemon:
        loaded = _load(daemon)
        pool = add_pool(daemon, loaded.pool)
        cache = daemon.add(Cache(state_file(daemon, "builtin.json"), Lines))
        http = make_http(daemon.reactor, tor_socks=options["tor-socks"])
        builtin = daemon.add(BuiltinBridges(daemon.reactor, http, cache, loaded.builtin))
        advisor = Advisor(daemon.reactor, loaded.policy, pool, builtin)

        async def reload() -> None:
            loaded = await deferToThread(_load, daemon)
            builtin.use(loaded.builtin)
            pool.reconfigure(loaded.pool)
            advisor.policy = loaded.policy

        daemon.on_reload(reload)
        api, web = MoatApi(advisor, trusted_hops=loaded.config.trusted_hops(options)), loaded.config.web_api
        daemon.serve(api, web.endpoint(DEFAULT_ADDRESS), cert=web.cert, key=web.key)
    return daemon


def _load(daemon: Daemon) -> _Loaded:
    """Reads every file before any is used, so that one mistake changes nothing. It blocks."""
    files = ConfigFiles(daemon.options["config"])
    config = files.section("distributors.moat", MoatConfig)
    source = read_source(files, config, "moat", "settings")
    key, schedule = read_rotation_key(daemon), config.time_distribution
    dummies = read_dummy_bridges(Path(config.dummy_bridges_file)) if config.dummy_bridges_file else []
    from_pool = Advice(tuple(Setting(Bridges(transport, "bridgedb")) for transport in config.transports))
    policy = Policy(
        read_map(Path(config.circumvention_map)) if config.circumvention_map else {},
        read_defaults(Path(config.circumvention_defaults)) if config.circumvention_defaults else from_pool,
        config.load_geoip(),
        [token.encode("utf-8", "replace") for token in config.shim_tokens.values() if token],
        Rotation(key, schedule, dummies),
    )
    for transport in sorted(policy.pooled_transports() - set(config.transports)):
        log_warning(f"The settings ask the pool for {quoted(transport)}, which is not among moat's resources")
    builtin = read_builtin_source(config.builtin_bridges_url)
    return _Loaded(config, PoolSettings(source, key, schedule), policy, builtin)
