"""What ``/prometheus`` shows."""

from prometheus_client import CollectorRegistry, Counter, Gauge


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.servers = Gauge("invariant_servers", "Registered servers.", registry=self.registry)
        self.lookups = self._outcomes("lookups", "found", "unknown")
        self.registrations = self._outcomes("registrations", "accepted", "refused")
        self.validations = self._outcomes("validations", "renewed", "failed", "dropped")

    def _outcomes(self, name: str, *outcomes: str) -> dict[str, Counter]:
        help_text = f"{name.capitalize()} by outcome."
        counter = Counter(f"invariant_{name}", help_text, ["outcome"], registry=self.registry)
        return {outcome: counter.labels(outcome) for outcome in outcomes}
