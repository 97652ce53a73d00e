"""Measures this probe's share of an rdsys's bridges, and reports which of them it can reach.

The lines are secret. They never reach a result, a collector, the state directory or the log.
"""

from dataclasses import dataclass
from typing import Annotated

import msgspec
from prometheus_client import CollectorRegistry, Counter
from twisted.internet.defer import DeferredSemaphore, FirstError, gatherResults
from twisted.internet.task import deferLater
from twisted.logger import Logger

from daemonkit.addresses import split_host_port
from daemonkit.fetch import FetchError, Refused, fetch
from ooniprobe_ctl.location import Locator, source_address
from ooniprobe_ctl.nettests import Context, INettest, check_arguments, measure
from ooniprobe_ctl.nettests.bridge_reachability import BridgeLine

MAX_LINES = 100
# Long enough to cross Tor.
RDSYS_SECONDS = 120
# A machine that has just booted may have no network yet, and a round's reports are dear.
RETRY_SECONDS = (5, 30, 120)

_log = Logger()


class _Share(msgspec.Struct):
    bridge_lines: Annotated[list[str], msgspec.Meta(max_length=MAX_LINES)]


class _Report(msgspec.Struct):
    bridge_line: str
    country: str
    reachable: bool
    control_reachable: bool


class _Untestable(Exception):
    """The fault is this machine's or the line's, and must not pass for blocking."""


@dataclass
class TargetsJob:
    context: Context
    locator: Locator
    registry: CollectorRegistry
    bridge_test: INettest
    connect_test: INettest
    url: str
    # An ordinary HOST:PORT, which shows whether the probe was online.
    control: str
    country: str | None
    in_lab: bool
    # Seconds for each bridge.
    timeout: float
    token: str = ""

    def __post_init__(self) -> None:
        self._outcomes = Counter(
            "oonid_rdsys_bridges", "Bridges tried for rdsys.", ["outcome"], registry=self.registry
        )

    async def run(self) -> None:
        country = self.country or (await self.locator.locate(in_lab=self.in_lab)).country
        if country == "ZZ":
            _log.error("Not measuring bridges, since the probe's country is unknown; give --rdsys-country")
            return
        try:
            await self._measure_share(country.lower())
        except FetchError as error:
            _log.error(
                "rdsys failed, and will be asked again at the next interval: {error}", error=str(error)
            )

    async def _measure_share(self, country: str) -> None:
        reply = await self._call("GET", f"/targets?country={country}")
        try:
            lines = msgspec.json.decode(reply, type=_Share).bridge_lines
        except (ValueError, RecursionError):
            raise FetchError(f"its reply is not a list of up to {MAX_LINES} bridge lines") from None
        slots = DeferredSemaphore(self.bridge_test.concurrency(self.context))
        attempts = [slots.run(self._report_on, line, country) for line in lines]
        try:
            outcomes = await gatherResults(attempts, consumeErrors=True)
        except FirstError as error:
            error.subFailure.raiseException()
        reports = [report for report in outcomes if report is not None]
        if reports:
            await self._call("POST", "/targets", msgspec.json.encode(reports))
        _log.info(
            "Reported {reported} of {given} bridges to rdsys, of which {reached} could be reached",
            reported=len(reports),
            given=len(lines),
            reached=sum(report.reachable for report in reports),
        )

    async def _report_on(self, line: str, country: str) -> _Report | None:
        online = await self._is_online()
        try:
            reachable = await self._is_reachable(line)
        except _Untestable as cause:
            _log.warn("Leaving out a bridge from rdsys, since {cause}", cause=str(cause))
            self._outcomes.labels("left_out").inc()
            return None
        self._outcomes.labels("reachable" if reachable else "unreachable").inc()
        # Before and after, since the network may have gone away in between.
        return _Report(line, country, reachable, online and await self._is_online())

    async def _is_reachable(self, line: str) -> bool:
        try:
            bridge = BridgeLine.parse(line)
        except ValueError:
            raise _Untestable("its line is not valid") from None
        if source_address(split_host_port(bridge.address)[0]) is None:
            raise _Untestable("this machine has no route to it, as when a network lacks IPv6")
        arguments = check_arguments(self.bridge_test, {"timeout": self.timeout})
        keys = await measure(self.bridge_test, self.context, str(bridge), arguments)
        # Tor passes 0% as soon as it starts to connect.
        if not keys.get("tor_progress"):
            raise _Untestable("tor or its transport's program did not start")
        return bool(keys["success"])

    async def _is_online(self) -> bool:
        return (await measure(self.connect_test, self.context, self.control)).get("connection") == "success"

    async def _call(self, method: str, path: str, body: bytes | None = None) -> bytes:
        for delay in RETRY_SECONDS:
            try:
                return await self._call_once(method, path, body)
            except FetchError as error:
                if isinstance(error, Refused) and error.status < 500:
                    raise
            await deferLater(self.context.reactor, delay)
        return await self._call_once(method, path, body)

    async def _call_once(self, method: str, path: str, body: bytes | None) -> bytes:
        reply = await fetch(
            self.context.helper_http,
            self.context.reactor,
            method,
            self.url + path,
            headers={"authorization": f"Bearer {self.token}", "content-type": "application/json"},
            body=body,
            timeout=RDSYS_SECONDS,
        )
        if reply.status != 200:
            raise Refused(reply.status)
        return reply.body
