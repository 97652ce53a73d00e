"""The client for bridgestrap and onbasca, which speak the same protocol."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from daemonkit.fetch import FetchError, Http, fetch
from rdsys.testers.interface import ITester, TesterError, Verdict, plain_words

__all__ = ["RemoteTester"]

# onbasca downloads a file through each bridge in turn before it answers.
DEADLINE_SECONDS = 30 * 60


class _Result(msgspec.Struct):
    functional: bool
    last_tested: str | None = None
    ratio: float | None = None
    error: str | None = None


class _Reply(msgspec.Struct):
    bridge_results: dict[str, msgspec.Raw] | None = None
    error: str | None = None


@implementer(ITester)
class RemoteTester:
    def __init__(self, http: Http, clock: IReactorTime, url: str, token: str = "") -> None:
        self._http, self._clock, self._url = http, clock, url
        self._headers = {"content-type": "application/json"}
        if token:
            self._headers["authorization"] = f"Bearer {token}"

    def test(self, lines: Sequence[str]) -> Deferred[Mapping[str, Verdict]]:
        return Deferred.fromCoroutine(self._test(lines))

    async def _test(self, lines: Sequence[str]) -> Mapping[str, Verdict]:
        body = msgspec.json.encode({"bridge_lines": list(lines)})
        try:
            reply = await fetch(
                self._http,
                self._clock,
                "GET",
                self._url,
                headers=self._headers,
                body=body,
                timeout=DEADLINE_SECONDS,
            )
        except FetchError as error:
            raise TesterError(str(error)) from None
        if reply.status != 200:
            raise TesterError(f"it answered with status {reply.status}")
        return parse_verdicts(reply.body, lines, self._clock.seconds())


def parse_verdicts(body: bytes, lines: Sequence[str], now: float) -> dict[str, Verdict]:
    """The verdicts on ``lines``. A malformed result costs only itself."""
    try:
        reply = msgspec.json.decode(body, type=_Reply)
    except (ValueError, RecursionError):
        raise TesterError("its reply is not the expected JSON") from None
    if reply.error:
        raise TesterError(f"it reports: {plain_words(reply.error)}")
    if reply.bridge_results is None:
        raise TesterError("its reply has no bridge_results")
    verdicts = {}
    for line in lines:
        try:
            result = msgspec.json.decode(reply.bridge_results[line], type=_Result)
        except (KeyError, ValueError, RecursionError):
            continue
        verdicts[line] = Verdict(
            result.functional,
            _tested_at(result.last_tested, now),
            result.ratio,
            plain_words(result.error) if result.error else None,
        )
    return verdicts


def _tested_at(text: str | None, now: float) -> float:
    try:
        moment = datetime.fromisoformat(text or "")
    except ValueError:
        return now
    seconds = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    # Go writes the year 1 for a time that was never set.
    return seconds if 0 < seconds < now else now
