"""A treq client for moat, ours or the Tor Project's."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
from twisted.internet.defer import Deferred

from daemonkit.dialing import make_http
from daemonkit.fetch import FetchError, Http, fetch
from rdsys.distributors.moat.messages import Advice, MoatError, Problems, SettingsQuery

__all__ = ["MoatClient"]

_Reply = TypeVar("_Reply")


class MoatClient:
    """Each call fails with MoatError if moat refuses it, and with FetchError if the exchange fails.

    ``url`` is the part before ``/circumvention``, such as ``https://bridges.example/moat``.
    """

    def __init__(
        self, reactor: Any, url: str, *, http: Http = None, shim_token: str = "", timeout: float = 30
    ) -> None:
        self._clock, self._url, self._timeout = reactor, url.rstrip("/"), timeout
        self._http = http or make_http(reactor)
        self._headers = {"content-type": "application/vnd.api+json"}
        if shim_token:
            self._headers["shim-token"] = shim_token

    def settings(self, country: str | None = None, transports: Sequence[str] = ()) -> Deferred[Advice]:
        """What to try in ``country``, or else where moat sees the request come from."""
        return self._call("settings", Advice, transports, country)

    def defaults(self, transports: Sequence[str] = ()) -> Deferred[Advice]:
        """What to try if Tor is blocked in a country that has no settings."""
        return self._call("defaults", Advice, transports)

    def builtin(self, transports: Sequence[str] = ()) -> Deferred[dict[str, list[str]]]:
        return self._call("builtin", dict[str, list[str]], transports)

    def map(self) -> Deferred[dict[str, Advice]]:
        return self._call("map", dict[str, Advice])

    def countries(self) -> Deferred[list[str]]:
        return self._call("countries", list[str])

    def _call(
        self, name: str, expected: type[_Reply], transports: Sequence[str] = (), country: str | None = None
    ) -> Deferred[_Reply]:
        async def exchange() -> _Reply:
            reply = await fetch(
                self._http,
                self._clock,
                "POST",
                f"{self._url}/circumvention/{name}",
                headers=self._headers,
                body=msgspec.json.encode(SettingsQuery(list(transports) or None, country)),
                timeout=self._timeout,
            )
            with suppress(ValueError, RecursionError):
                problem = msgspec.json.decode(reply.body, type=Problems).errors[0]
                raise MoatError(problem.code, problem.detail)
            if reply.status != 200:
                raise FetchError(f"moat answered with status {reply.status}")
            try:
                return msgspec.json.decode(reply.body, type=expected)
            except (ValueError, RecursionError):
                raise FetchError(f"the reply to {name} is not in moat's form") from None

        return Deferred.fromCoroutine(exchange())
