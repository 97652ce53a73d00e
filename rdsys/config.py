"""The ``backend`` section of the config."""

import re
from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field

from daemonkit.addresses import join_host_port, parse_ip, split_host_port, split_url
from daemonkit.errors import quoted
from daemonkit.textfile import FileError
from rdsys.configfiles import ConfigFiles, Name
from rdsys.messages import Dialect
from rdsys.records import EVERYONE
from rdsys.resources import TBLINK, VANILLA
from rdsys.syntax import TYPE_NAME
from rdsys.testers.config import TorTesterConfig

DEFAULT_ADDRESS = "127.0.0.1:7100"

_TRANSPORTS = (
    "obfs2",
    "obfs3",
    "obfs4",
    "scramblesuit",
    "meek",
    "snowflake",
    "websocket",
    "fte",
    "webtunnel",
)
_POOL_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,63}")
_COMMON_PATHS = ("/healthz", "/prometheus", "/openapi.json")
_Interval = Annotated[float, Meta(ge=1, le=30 * 86400)]
FileName = Annotated[str, Meta(pattern=r"^[^\x00]*\Z")]
_Token = Annotated[str, Meta(pattern=r"^[!-~]*\Z")]


class WebApi(Struct, frozen=True):
    api_address: str = ""
    cert_file: FileName = ""
    key_file: FileName = ""

    def endpoint(self, default: str) -> str:
        """Where to listen. To Go, ``:PORT`` means every interface."""
        address = self.api_address or default
        return f"0.0.0.0{address}" if address.startswith(":") else address

    @property
    def cert(self) -> Path | None:
        return Path(self.cert_file) if self.cert_file else None

    @property
    def key(self) -> Path | None:
        return Path(self.key_file) if self.key_file else None


class TypeConfig(Struct, frozen=True):
    unpartitioned: bool = False
    stored: bool = False
    distributors: list[Name] = []

    def admits(self, pool: str) -> bool:
        return not self.distributors or pool in self.distributors


def _every_type() -> dict[str, TypeConfig]:
    links = TypeConfig(unpartitioned=True, stored=True)
    return dict.fromkeys((VANILLA, *_TRANSPORTS), TypeConfig()) | {TBLINK: links}


class BackendConfig(Struct, kw_only=True):
    networkstatus_file: FileName = ""
    descriptors_file: FileName = ""
    extrainfo_file: FileName = ""
    blocklist_file: FileName = ""
    allowlist_file: FileName = ""
    allow_private_addresses: bool = False
    storage_dir: FileName = ""
    assignments_file: FileName = ""

    resources: dict[Name, TypeConfig] = field(default_factory=_every_type)
    distribution_proportions: dict[Name, Annotated[int, Meta(ge=0, le=10**9)]] = {}

    api_tokens: dict[Name, _Token] = {}
    token_origins: dict[Name, list[Name]] = {}
    publishers: dict[Name, list[Name]] = {}
    dialects: dict[Name, Dialect] = {}

    web_api: WebApi = WebApi()
    api_endpoint_resources: str = ""
    api_endpoint_resource_stream: str = ""
    api_endpoint_targets: str = ""
    web_endpoint_status: str = ""
    web_endpoint_metrics: str = ""

    bridgestrap_endpoint: str = ""
    bridgestrap_token: _Token = ""
    onbasca_endpoint: str = ""
    onbasca_token: _Token = ""
    tor_tester: TorTesterConfig | None = None
    bandwidth_ratio_threshold: Annotated[float, Meta(ge=0)] = 0
    retest_seconds: _Interval = 3600
    retest_failed_seconds: _Interval = 1800

    probe_tokens: dict[str, _Token] | list[_Token] = {}
    probe_pools: list[Name] = []
    probe_share: Annotated[int, Meta(ge=1, le=100)] = 5

    @property
    def paths(self) -> dict[str, str]:
        """Each route's usual path, and the one that it has here."""
        chosen = {
            "/resources": self.api_endpoint_resources,
            "/resource-stream": self.api_endpoint_resource_stream,
            "/targets": self.api_endpoint_targets,
            "/status": self.web_endpoint_status,
            "/rdsys-backend-metrics": self.web_endpoint_metrics,
        }
        return {usual: path or usual for usual, path in chosen.items()}

    @property
    def url(self) -> str:
        """Where a distributor finds the backend. As in Go, a host name implies TLS."""
        address = self.web_api.api_address or DEFAULT_ADDRESS
        if "://" in address:
            return address.rstrip("/")
        try:
            host, port = split_host_port(address)
        except ValueError:
            host = address
        else:
            host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
            address = join_host_port(host, port)
        plain = parse_ip(host) is not None or host == "localhost" or host.endswith(".onion")
        return f"{'http' if plain and not self.web_api.cert_file else 'https'}://{address}"

    def knows(self, distributor: str) -> bool:
        return distributor not in ("none", "", EVERYONE) and (
            distributor in self.distribution_proportions
            or distributor in self.api_tokens
            or any(distributor in origins for origins in self.token_origins.values())
        )

    def origins_of(self, name: str) -> set[str]:
        """The pools that the token of this name may read."""
        return {name, *(["settings"] if name == "moat" else []), *self.token_origins.get(name, ())}

    @property
    def probes(self) -> dict[str, str]:
        """Each probe's name and token. A token in a list is named by its hash."""
        tokens = self.probe_tokens
        if isinstance(tokens, dict):
            return tokens
        return {sha256(token.encode()).hexdigest()[:16]: token for token in tokens}


def read_backend_config(files: ConfigFiles) -> BackendConfig:
    config = files.section("backend", BackendConfig)
    try:
        _check_files(config)
        _check_names(config)
        _check_addresses(config)
    except ValueError as error:
        raise FileError(files.names, f"backend.{error}") from None
    for doubt in _doubts(config):
        files.warn(f"{files.names}: backend.{doubt}")
    return config


def _doubts(config: BackendConfig) -> Iterator[str]:
    if config.networkstatus_file and not config.extrainfo_file:
        yield "extrainfo_file is not set, so every bridge counts as vanilla"
    mentions = {
        **{f"resources.{kind}.distributors": rule.distributors for kind, rule in config.resources.items()},
        "token_origins": list(config.token_origins),
        "publishers": [name for names in config.publishers.values() for name in names],
        "dialects": list(config.dialects),
        "probe_pools": config.probe_pools,
    }
    for key, names in mentions.items():
        for name in names:
            if not config.knows(name):
                yield f"{key}: {quoted(name)} is in neither distribution_proportions nor api_tokens"


def _check_files(config: BackendConfig) -> None:
    if config.networkstatus_file or config.descriptors_file or config.extrainfo_file:
        for key in ("networkstatus_file", "descriptors_file"):
            if not getattr(config, key):
                raise ValueError(f"{key}: it is needed, or none of the authority's bridges can be offered")


def _check_names(config: BackendConfig) -> None:
    for name in config.resources:
        if not TYPE_NAME.fullmatch(name):
            raise ValueError(f"resources: {quoted(name)} cannot name a type")
    for name in config.distribution_proportions:
        if name in ("none", "any") or not _POOL_NAME.fullmatch(name):
            raise ValueError(
                f"distribution_proportions: {quoted(name)} cannot name a pool; "
                "use letters, digits and dashes, and neither 'none' nor 'any'"
            )
    probe_tokens = [token for token in config.probes.values() if token]
    if len(set(probe_tokens)) < len(probe_tokens) or set(probe_tokens) & set(config.api_tokens.values()):
        raise ValueError("probe_tokens: each probe needs a token of its own")


def _check_addresses(config: BackendConfig) -> None:
    paths = [path.rstrip("/") for path in (*config.paths.values(), *_COMMON_PATHS)]
    for path in config.paths.values():
        if not re.fullmatch(r"(/[\w.~-]+)+/?", path, re.ASCII) or paths.count(path.rstrip("/")) > 1:
            raise ValueError(
                f"*_endpoint_*: {quoted(path)} must be a path such as /status, for one route only"
            )
    for key in ("bridgestrap_endpoint", "onbasca_endpoint"):
        if (url := getattr(config, key)) and split_url(url) is None:
            raise ValueError(f"{key}: expected an http:// or https:// URL")
