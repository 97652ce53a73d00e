"""Measures this probe's share of an rdsys's bridges, and reports which of them it can reach.

The lines are secret. They are held only in memory, and never reach a result, a collector or the log.
"""

from dataclasses import dataclass
from typing import Annotated

import msgspec
from twisted.internet.defer import Deferred, DeferredSemaphore, FirstError, gatherResults
from twisted.logger import Logger

from daemonkit.fetch import FetchError, fetch
from ooniprobe_ctl.backend import Refused
from ooniprobe_ctl.location import Locator
from ooniprobe_ctl.nettests import Context, INettest, measure

MAX_LINES = 100

_log = Logger()


class _Share(msgspec.Struct):
    bridge_lines: Annotated[list[str], msgspec.Meta(max_length=MAX_LINES)]


@dataclass
class TargetsJob:
    context: Context
    locator: Locator
    bridge_test: INettest
    connect_test: INettest
    url: str
    token: str
    # An ordinary HOST:PORT, which shows whether the probe was online.
    control: str
    country: str | None
    in_lab: bool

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
        attempts = [
            slots.run(lambda line: Deferred.fromCoroutine(self._try(line, country)), line) for line in lines
        ]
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
            reached=sum(report["reachable"] is True for report in reports),
        )

    async def _try(self, line: str, country: str) -> dict[str, object] | None:
        """None if the fault is this machine's, which must not pass for blocking."""
        try:
            target = self.bridge_test.parse_input(line)
        except ValueError:
            _log.warn("Leaving out a bridge line from rdsys that is not valid")
            return None
        online = await self._is_online()
        keys = await measure(self.bridge_test, self.context, target)
        if not isinstance(keys.get("success"), bool) or "x_aborted" in keys:
            _log.warn("Leaving out a bridge, since tor or its transport's program cannot be run")
            return None
        # Before and after, since the network may have gone away in between.
        online = online and await self._is_online()
        return {
            "bridge_line": line,
            "country": country,
            "reachable": keys["success"],
            "control_reachable": online,
        }

    async def _is_online(self) -> bool:
        return (await measure(self.connect_test, self.context, self.control)).get("connection") == "success"

    async def _call(self, method: str, path: str, body: bytes | None = None) -> bytes:
        headers = {"authorization": f"Bearer {self.token}", "content-type": "application/json"}
        context = self.context
        reply = await fetch(
            context.helper_http,
            context.reactor,
            method,
            self.url + path,
            headers=headers,
            body=body,
            timeout=120,
        )
        if reply.status != 200:
            raise Refused(reply.status)
        return reply.body
