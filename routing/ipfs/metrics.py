"""What ``/prometheus`` reports. No label holds a CID, a peer id or a client's address."""

from prometheus_client import CollectorRegistry, Counter, Gauge


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"delegated_routing_{name}", meaning, labels, registry=registry)

        lookups = counter("lookups", "Lookups that were answered.", "route", "result")
        # By route, and then by whether anything was found.
        self.lookups = {
            route: (lookups.labels(route.lower(), "empty"), lookups.labels(route.lower(), "found"))
            for route in ("Providers", "Peers", "IPNS")
        }
        self.announced = counter(
            "announced_records", "Provider records in accepted writes, one for each key."
        )
        self.published = counter("published_names", "Valid IPNS records received.")
        self.refusals = counter("refusals", "Requests answered with an error.", "status")
        self.upstream = counter("upstream_requests", "Lookups for upstreams.", "upstream", "outcome")
        self.stored = Gauge(
            "delegated_routing_stored", "What counts against each cap.", ["what"], registry=registry
        )
