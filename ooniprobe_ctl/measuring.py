"""Prepares for a run, and puts each nettest's findings into a scrubbed measurement."""

import sys
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import msgspec

from daemonkit import VERSION
from daemonkit.fetch import FetchError
from ooniprobe_ctl.backend import Backend
from ooniprobe_ctl.consent import is_on_loopback
from ooniprobe_ctl.location import Locator, Probe
from ooniprobe_ctl.nettests import Context, TestKeys, explain, find_resolver_ip, measure
from ooniprobe_ctl.plans import Plan, Task
from ooniprobe_ctl.resources import Resources
from ooniprobe_ctl.results.record import Entry
from ooniprobe_ctl.scrubbing import Scrubber

_UNWRITABLE = {"failure": "unknown_failure: the nettest's result is not JSON", "x_aborted": True}


class Session:
    """What the measurements of one run share."""

    def __init__(self, context: Context, probe: Probe, started: float, warnings: list[str]) -> None:
        self.context, self.probe, self.warnings = context, probe, warnings
        self._started = started
        self._scrubber = Scrubber(probe.addresses)

    async def measure(self, task: Task, target: str | None) -> tuple[Entry, bytes]:
        clock = self.context.reactor
        began = clock.seconds()
        keys = await measure(task.nettest, self.context, target, task.arguments)
        envelope = self._envelope(task, target, began, max(0.0, clock.seconds() - began))
        await self.context.turn()
        try:
            return self._sealed(task, envelope, keys)
        except (TypeError, ValueError, RecursionError):
            return self._sealed(task, envelope, _UNWRITABLE)

    def _sealed(self, task: Task, envelope: dict[str, Any], keys: TestKeys) -> tuple[Entry, bytes]:
        plain = dict(msgspec.to_builtins(keys, builtin_types=(bytes,), str_keys=True))
        measurement = self._scrubber.scrub(envelope | {"test_keys": plain})
        verdict = explain(task.nettest, measurement)
        withheld = "x_skipped" in plain or "x_aborted" in plain
        summary = str(verdict.summary).encode("utf-8", "replace").decode()
        entry = Entry(task.nettest.id, measurement["input"], str(verdict.status), summary, withheld)
        return entry, msgspec.json.encode(measurement)

    def _envelope(self, task: Task, target: str | None, began: float, runtime: float) -> dict[str, Any]:
        resolver = self.context.resolver_ip
        optional = {
            "probe_network_name": self.probe.network_name,
            "resolver_ip": resolver,
            "resolver_asn": resolver and f"AS{self.context.asn_of(resolver) or 0}",
        }
        return {
            # First, since that is where the store puts a collector's id.
            "report_id": "",
            "data_format_version": "0.2.0",
            "software_name": "waypost",
            "software_version": VERSION,
            "test_name": task.nettest.id,
            "test_version": task.nettest.version,
            "input": target,
            "test_start_time": _ooni_time(self._started),
            "measurement_start_time": _ooni_time(began),
            "test_runtime": float(round(runtime, 6)),
            "probe_asn": self.probe.asn,
            "probe_cc": self.probe.country,
            "probe_ip": "127.0.0.1",
            **{key: value for key, value in optional.items() if value},
            "annotations": {"platform": sys.platform, **task.annotations},
            "test_helpers": self._helpers(task),
        }

    def _helpers(self, task: Task) -> dict[str, Any]:
        if isinstance(backend := task.arguments.get("backend"), str):
            return {"backend": backend}
        for helper in self.context.helpers.get(task.nettest.helper, ()):
            if helper.type == "legacy":
                return {"backend": helper.address}
            return {"backend": {"address": helper.address, "type": helper.type}}
        return {}


@dataclass(frozen=True)
class Station:
    """This machine as a place to measure from. ``context`` holds what the options say."""

    context: Context
    locator: Locator
    resources: Resources

    async def open_session(self, plan: Plan, bouncer: str, started: float) -> Session:
        """A service that does not answer is a warning, since it may be the very thing that is blocked."""
        context, warnings = self.context, []
        in_lab = is_on_loopback(bouncer)
        probe = await self.locator.locate(in_lab=in_lab)
        if probe.lookup_failure:
            warnings.append(f"The probe's country and network are unknown: {probe.lookup_failure}")
        if any(task.nettest.helper and not task.arguments.get("backend") for task in plan.tasks):
            try:
                context = replace(
                    context, helpers=await Backend(context.helper_http, context.reactor, bouncer).helpers()
                )
            except FetchError as error:
                warnings.append(f"There are no test helpers, since the bouncer {bouncer} failed: {error}")
        # Tor's files take a while to load, and name no networks.
        if self.resources.geoip_files:
            geoip = await self.resources.geoip()
            context = replace(context, asn_of=lambda address: geoip.locate(address).asn)
        resolver_ip = None if in_lab else await find_resolver_ip(context)
        return Session(
            replace(context, probe_ip=probe.public_address, resolver_ip=resolver_ip), probe, started, warnings
        )


def _ooni_time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
