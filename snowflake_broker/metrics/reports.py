"""The live reports, ``/debug`` and ``/prometheus``, for one process or put together from several."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector
from twisted.internet.defer import Deferred

from snowflake_broker.messages import NAT_TYPES, PROXY_TYPES
from snowflake_broker.metrics import counters as events
from snowflake_broker.metrics.counters import Counters
from snowflake_broker.metrics.document import rounded
from snowflake_broker.store import Outcomes

# A type, a NAT, and how many such proxies are waiting.
Census = list[tuple[str, str, int]]

_FAMILIES = {
    events.POLLS: ("Polls that have ended", ("nat", "type", "status")),
    events.POLLS_WITH_PATTERN: ("Polls with a relay pattern", ("nat", "type")),
    events.POLLS_WITHOUT_PATTERN: ("Polls without a relay pattern", ("nat", "type")),
    events.REJECTED_POLLS: ("Polls refused for their relay pattern", ("nat", "type")),
    events.ANSWERS: ("Answers, by whether they reached a client", ("status",)),
    events.CLIENTS: ("Client requests", ("nat", "status", "cc", "rendezvous_method")),
    events.SILENT_PROXIES: ("Offers unanswered after half the client's time", ()),
    events.NEW_ADDRESSES: ("Proxy addresses that were new in their interval", ("type", "nat", "cc")),
}


class Others(Protocol):
    """The other instances, which all answer the same questions."""

    def respond_to(self, question: str, responder: Callable[[], str]) -> None: ...

    def ask(self, question: str) -> Deferred[list[str]]: ...


def census(broker: Outcomes) -> Census:
    kinds = Counter([proxy.kind for proxy in broker.waiting_proxies()])
    return [(kind.type, kind.nat, count) for kind, count in kinds.items()]


def debug_text(waiting: Census) -> str:
    types: Counter[str] = Counter()
    nats: Counter[str] = Counter()
    for type, nat, count in waiting:
        types[type] += count
        nats[nat] += count
    lines = [f"current snowflakes available: {types.total()}"]
    lines += [f"\t{type} proxies: {types[type]}" for type in (*PROXY_TYPES, "unknown")]
    lines += ["NAT Types available:", *(f"\t{nat}: {nats[nat]}" for nat in NAT_TYPES)]
    return "\n".join(lines) + "\n"


class BrokerCollector(Collector):
    def __init__(self, broker: Outcomes, counters: Counters) -> None:
        self._broker, self._counters = broker, counters

    def collect(self) -> Iterator[Metric]:
        families = {
            name: CounterMetricFamily(
                f"snowflake_{name}",
                f"{meaning}, rounded up to a multiple of 8" if name.startswith("rounded") else meaning,
                labels=labels,
            )
            for name, (meaning, labels) in _FAMILIES.items()
        }
        # Sorted, since the order of first appearance says when a country was first seen.
        for (name, *labels), count in sorted(self._counters.counts.items()):
            families[name].add_metric(labels, rounded(count) if name.startswith("rounded") else count)
        yield from families.values()
        waiting: Counter[tuple[str, str]] = Counter()
        for type, nat, count in census(self._broker):
            waiting[type, nat] += count
        gauge = GaugeMetricFamily("snowflake_available_proxies", "Waiting proxies", labels=("type", "nat"))
        for type in (*PROXY_TYPES, "unknown"):
            for nat in NAT_TYPES:
                gauge.add_metric((type, nat), waiting[type, nat])
        yield gauge


class _Collected(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def combine_workers(pages: Mapping[int, str]) -> bytes:
    """One Prometheus page from each worker's, with a label to tell them apart."""
    combined: dict[str, Metric] = {}
    for worker, page in sorted(pages.items()):
        for family in text_string_to_metric_families(page):
            samples, family.samples = family.samples, []
            combined.setdefault(family.name, family).samples += [
                sample._replace(labels={**sample.labels, "worker": str(worker)}) for sample in samples
            ]
    return generate_latest(_Collected(combined.values()))
