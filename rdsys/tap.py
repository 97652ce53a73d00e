"""``twistd rdsys``."""

import sys

from twisted.application.service import IService
from twisted.internet.threads import deferToThread

from daemonkit.daemon import Daemon
from daemonkit.options import DatabaseOptions
from rdsys.api import BackendApi
from rdsys.authority.watcher import POLL_SECONDS
from rdsys.backend import Backend
from rdsys.config import DEFAULT_ADDRESS, BackendConfig, read_backend_config
from rdsys.configfiles import ConfigFiles, ConfigOptions, log_warning
from rdsys.go_state import read_go_state
from rdsys.messages import HEARTBEAT_SECONDS
from rdsys.scheduling import Measure, Scheduler
from rdsys.store import SCHEMA
from rdsys.testers import ITester


class Options(ConfigOptions, DatabaseOptions):
    command = "rdsys"
    synopsis = "--config FILE [options]"


def makeService(options: Options) -> IService:
    with Daemon.starting(options) as daemon:
        config = read_backend_config(ConfigFiles(options["config"]))
        go_state = read_go_state(config, log_warning)
        backend = Backend(daemon.reactor, config, daemon.database(SCHEMA), deferToThread, go_state)
        schedulers = [Scheduler(backend, "reach"), Scheduler(backend, "bandwidth")]
        for scheduler in schedulers:
            scheduler.use(_tester(daemon, config, scheduler.measure))
            daemon.every(POLL_SECONDS, scheduler.run)

        async def reload() -> None:
            try:
                config = read_backend_config(ConfigFiles(options["config"]))
                testers = [_tester(daemon, config, scheduler.measure) for scheduler in schedulers]
            except Exception:
                # A mistake in the config does not keep the authority's files from being read.
                await backend.reload()
                raise
            await backend.reload(config)
            for scheduler, tester in zip(schedulers, testers, strict=True):
                scheduler.use(tester)

        daemon.every(POLL_SECONDS, backend.watch_files, now=True)
        daemon.every(POLL_SECONDS, backend.tick)
        daemon.every(HEARTBEAT_SECONDS, backend.streams.beat)
        daemon.on_reload(reload)
        daemon.on_drain(backend.drain)
        api = BackendApi.at_paths(config.paths)(backend, schedulers, trusted_hops=options["trusted-hops"])
        web = config.web_api
        daemon.serve(api, web.endpoint(DEFAULT_ADDRESS), cert=web.cert, key=web.key)
        # While a thread parses, the reactor waits this long for the GIL after each system call.
        sys.setswitchinterval(0.0005)
    return daemon


def _tester(daemon: Daemon, config: BackendConfig, measure: Measure) -> ITester | None:
    """The testers are imported only if they are used, which saves start-up time and memory."""
    if measure == "reach" and config.tor_tester is not None:
        from rdsys.testers.tor import TorTester

        directory = daemon.state_dir / "tester"
        return TorTester(
            daemon.reactor, config.tor_tester, directory, allow_private=config.allow_private_addresses
        )
    url, token = {
        "reach": (config.bridgestrap_endpoint, config.bridgestrap_token),
        "bandwidth": (config.onbasca_endpoint, config.onbasca_token),
    }[measure]
    if not url:
        return None
    from daemonkit.dialing import make_http
    from rdsys.testers.remote import RemoteTester

    return RemoteTester(
        make_http(daemon.reactor, tor_socks=daemon.options["tor-socks"]), daemon.reactor, url, token
    )
