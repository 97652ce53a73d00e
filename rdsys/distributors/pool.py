"""A distributor's bridges: live from the backend, and from the disk until the backend answers."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from twisted.application.service import Service
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit.addresses import join_host_port
from daemonkit.fetch import Http
from rdsys import resources
from rdsys.client import BackendClient, Diff, LiveResources
from rdsys.distributors.cache import Cache
from rdsys.distributors.rotation import Bridge, IpVersion, Rotation, Schedule
from rdsys.distributors.warmup import Warmup
from rdsys.syntax import DUMMY_ADDRESS_TYPES

_log = Logger()


@dataclass(frozen=True)
class Source:
    url: str
    stream_path: str
    token: str
    origin: str
    types: tuple[str, ...]


@dataclass(frozen=True)
class PoolSettings:
    source: Source
    key: bytes
    schedule: Schedule


class Pool(Service, Collector):
    def __init__(
        self, clock: IReactorTime, http: Http, cache: Cache[list[Bridge]], settings: PoolSettings
    ) -> None:
        self._clock, self._http, self._cache, self._settings = clock, http, cache, settings
        self._bridges = cache.load() or []
        self._live = self._follow(settings.source)
        self.warmup = Warmup(clock)
        self.rotation = self._arrange()

    def startService(self) -> None:
        super().startService()
        self.warmup.begin()
        self._live.startService()

    def stopService(self) -> None:
        super().stopService()
        self._live.stopService()

    def reconfigure(self, settings: PoolSettings) -> None:
        moved, self._settings = settings.source != self._settings.source, settings
        self.rotation = self._arrange()
        if moved and self.running:
            self._live.stopService()
            self._live = self._follow(settings.source)
            self._live.startService()

    def health(self) -> dict[str, object]:
        return {
            "status": "ok" if self._live.connected else "degraded",
            "backend": "connected" if self._live.connected else "unreachable",
            "bridges": sum(self.rotation.counts().values()),
        }

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield GaugeMetricFamily(
            "rdsys_distributor_backend_connected",
            "1 while the pool follows the backend.",
            self._live.connected,
        )
        sizes = GaugeMetricFamily("rdsys_distributor_bridges", "Bridges in the pool.", labels=["transport"])
        counts = self.rotation.counts()
        for transport in self._settings.source.types:
            sizes.add_metric([transport], counts.get(transport, 0))
        yield sizes

    def _follow(self, source: Source) -> LiveResources:
        client = BackendClient(
            self._clock, source.url, source.token, http=self._http, stream_path=source.stream_path
        )
        held: dict[str, Bridge] = {}

        def apply(diff: Diff) -> None:
            for resource in diff.gone:
                held.pop(resource.identity, None)
            for resource in (*diff.new, *diff.changed):
                if isinstance(resource, resources.Bridge):
                    held[resource.identity] = as_offered(resource)
            self._replace(list(held.values()))

        return client.follow(source.origin, source.types, apply)

    def _replace(self, bridges: list[Bridge]) -> None:
        # Most changes are to flags, which no requester sees.
        if bridges != self._bridges:
            self._bridges = bridges
            self.rotation = self._arrange()
            self._cache.save(bridges)
            _log.info("The pool holds {count} bridges", count=len(bridges))
        self.warmup.end()

    def _arrange(self) -> Rotation:
        settings = self._settings
        wanted = (bridge for bridge in self._bridges if bridge.transport in settings.source.types)
        return Rotation(settings.key, settings.schedule, wanted)


def as_offered(resource: resources.Bridge) -> Bridge:
    ip_version: IpVersion = 6 if ":" in resource.address else 4
    ipv6_lines = (
        f"{join_host_port(address, port)} {resource.fingerprint}"
        for address, port in resource.or_addresses
        if ":" in address
    )
    return Bridge(
        resource.type,
        resource.fingerprint,
        resource.line,
        None if resource.type in DUMMY_ADDRESS_TYPES else ip_version,
        next(ipv6_lines, None),
        frozenset(resource.blocked_in),
    )
