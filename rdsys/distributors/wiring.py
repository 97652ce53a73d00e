"""The options, settings and services that both distributors have."""

import secrets
from pathlib import Path
from typing import Annotated, Any

import msgspec

from daemonkit.daemon import Daemon
from daemonkit.dialing import make_http
from daemonkit.files import stored_secret
from daemonkit.geoip import GeoIP, tor_files
from daemonkit.options import path
from daemonkit.textfile import FileError, read_token
from rdsys.config import FileName, WebApi, read_backend_config
from rdsys.configfiles import ConfigFiles, ConfigOptions, log_warning
from rdsys.distributors.cache import Cache
from rdsys.distributors.pool import Pool, PoolSettings, Source
from rdsys.distributors.rotation import Bridge, Schedule

MIN_KEY_CHARACTERS = 32


class DistributorOptions(ConfigOptions):
    optParameters: list[list[Any]] = [
        ["rotation-key-file", None, None, "A secret shared by instances, to give the same bridges.", path],
    ]


class TimeDistribution(Schedule, frozen=True, kw_only=True):
    # The Go distributors store each bridge's group there. Ours follows from the key.
    storage_dir: str = ""


class DistributorConfig(msgspec.Struct, kw_only=True):
    resources: Annotated[list[str], msgspec.Meta(min_length=1)] = msgspec.field(
        default_factory=lambda: ["obfs4", "vanilla"]
    )
    time_distribution: TimeDistribution = TimeDistribution()
    web_api: WebApi = WebApi()
    trust_proxy: bool = False
    geoipdb: FileName = ""
    geoip6db: FileName = ""

    @property
    def transports(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name.lower() for name in self.resources))

    @property
    def geoip_files(self) -> list[Path]:
        return [Path(name) for name in (self.geoipdb, self.geoip6db) if name]

    def load_geoip(self) -> GeoIP:
        files = self.geoip_files or tor_files()
        if not files:
            log_warning("No requester's country will be known: install tor-geoipdb, or set geoipdb")
        return GeoIP(files)

    def trusted_hops(self, options: DistributorOptions) -> int:
        return options["trusted-hops"] or int(self.trust_proxy)


def read_source(files: ConfigFiles, config: DistributorConfig, name: str, pool: str) -> Source:
    """A distributor reads ``pool``, or the pool of its own name if only that one exists."""
    backend = read_backend_config(files)
    pools = backend.distribution_proportions
    origin = name if name in pools and pool not in pools else pool
    token = backend.api_tokens.get(name) or backend.api_tokens.get(origin)
    if not token:
        raise FileError(files.names, f"backend.api_tokens has no token named {name}")
    return Source(backend.url, backend.paths["/resource-stream"], token, origin, config.transports)


def state_file(daemon: Daemon, name: str) -> Path:
    """Named for the command, so that distributors in one directory never take each other's bridges."""
    return daemon.state_dir / f"{daemon.options.command}.{name}"


def read_rotation_key(daemon: Daemon) -> bytes:
    file = daemon.options["rotation-key-file"]
    if file is None:
        file = state_file(daemon, "rotation-key")
        stored_secret(file, lambda: f"{secrets.token_hex(32)}\n".encode())
    key = read_token(file)
    if len(key) < MIN_KEY_CHARACTERS:
        raise FileError(file, f"a rotation key needs {MIN_KEY_CHARACTERS} characters or more")
    return key.encode()


def add_pool(daemon: Daemon, settings: PoolSettings) -> Pool:
    http = make_http(daemon.reactor, tor_socks=daemon.options["tor-socks"])
    cache = daemon.add(Cache(state_file(daemon, "pool.json"), list[Bridge]))
    return daemon.add(Pool(daemon.reactor, http, cache, settings))
