"""Prometheus metrics. They are counts, and name no bridge."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rdsys.backend import Backend
from rdsys.records import pool_label
from rdsys.scheduling import Scheduler

_FILES = ("networkstatus_file", "descriptors_file", "extrainfo_file", "blocklist_file", "allowlist_file")


class BackendMetrics(Collector):
    def __init__(self, backend: Backend, schedulers: Sequence[Scheduler]) -> None:
        self._backend, self._schedulers = backend, schedulers
        self.requests: Counter[str] = Counter()

    def collect(self) -> Iterable[Metric]:
        yield from self._pools()
        yield from self._inputs()
        streams = self._backend.streams
        yield _gauge("streams", "Open resource streams.", (), {(): len(list(streams))})
        yield CounterMetricFamily(
            "rdsys_backend_dropped_streams", "Streams cut because they fell behind.", streams.dropped
        )
        requests = CounterMetricFamily("rdsys_backend_requests", "Requests, by route.", labels=["target"])
        for target, number in self.requests.items():
            requests.add_metric([target], number)
        yield requests

    def _pools(self) -> Iterator[Metric]:
        config, stock = self._backend.config, self._backend.stock
        counts: Counter[tuple[str, ...]] = Counter()
        for category, number in stock.counts.items():
            # A bridge's operator chooses its transports' names, and must not be able to add series.
            kind = category.type if category.type in config.resources else "other"
            counts[kind, pool_label(category.pool), "withheld" if category.withheld else category.state] += (
                number
            )
        yield _gauge("resources", "Resources that we know of.", ("type", "pool", "state"), counts)
        offered: dict[tuple[str, ...], int] = {
            (pool, kind): 0
            for kind, rule in config.resources.items()
            for pool in config.distribution_proportions
            if rule.admits(pool) and not rule.unpartitioned
        }
        offered |= {
            (pool_label(pool), kind): len(shelf.working) for (pool, kind), shelf in stock.shelves.items()
        }
        yield _gauge("distributor_resources", "Resources on offer.", ("distributor", "type"), offered)
        meaning = "1 while too few bridges pass for those that fail to be withheld."
        yield _gauge("distributing_non_functional_resources", meaning, (), {(): not stock.trust.reach})
        yield _gauge("ignoring_resource_bandwidth_ratio", meaning, (), {(): not stock.trust.bandwidth})

    def _inputs(self) -> Iterator[Metric]:
        backend, reading = self._backend, self._backend.inventory.reading
        yield _gauge(
            "file_distrusted",
            "1 while a file is missing or looks damaged, and its last good content may stand in.",
            ("file",),
            {(key,): key in reading.distrusted for key in _FILES},
        )
        yield _gauge("file_problems", "Problems logged by the last load.", (), {(): len(reading.problems)})
        yield _gauge("last_load_timestamp_seconds", "When the files were read.", (), {(): backend.loaded_at})
        yield _gauge(
            "tester_failing",
            "1 while a tester gives no results.",
            ("measure",),
            {(each.measure,): each.failing for each in self._schedulers if each.tester is not None},
        )


def _gauge(name: str, meaning: str, labels: Sequence[str], values: Mapping[tuple[str, ...], float]) -> Metric:
    family = GaugeMetricFamily(f"rdsys_backend_{name}", meaning, labels=labels)
    for names, value in values.items():
        family.add_metric(names, value)
    return family
