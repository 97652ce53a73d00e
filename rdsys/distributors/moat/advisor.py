"""Turns the circumvention map into one requester's settings."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from hmac import compare_digest
from random import sample
from typing import NamedTuple

from twisted.internet.interfaces import IReactorTime

from daemonkit.geoip import GeoIP
from rdsys.distributors.moat.builtin import BuiltinBridges
from rdsys.distributors.moat.circumvention import country_code
from rdsys.distributors.moat.messages import Advice, Bridges, MoatError, Setting
from rdsys.distributors.pool import Pool
from rdsys.distributors.rotation import Rotation


class Requester(NamedTuple):
    address: str | None
    shim_token: bytes = b""


@dataclass(frozen=True)
class Policy:
    """All that the operator's files say. A reload replaces it whole."""

    countries: Mapping[str, Advice]
    defaults: Advice
    geoip: GeoIP
    # If there are any, a requester without one gets the dummies.
    shim_tokens: Collection[bytes]
    dummies: Rotation

    def pooled_transports(self) -> set[str]:
        return {
            setting.bridges.type
            for advice in (self.defaults, *self.countries.values())
            for setting in advice.settings
            if setting.bridges.source == "bridgedb" and not setting.bridges.bridge_strings
        }


class Advisor:
    """Refuses with MoatError. The words for 404 and 406 are the ones that deployed clients know."""

    def __init__(self, clock: IReactorTime, policy: Policy, pool: Pool, builtin: BuiltinBridges) -> None:
        self._clock = clock
        self.policy, self.pool, self.builtin = policy, pool, builtin

    async def ready(self) -> None:
        await self.pool.warmup.wait()
        await self.builtin.warmup.wait()

    def settings(self, requester: Requester, country: str | None, transports: Collection[str]) -> Advice:
        if country:
            code = country_code(country)
            if code is None:
                raise MoatError(400, "Not valid request: the country must be a two-letter code")
        elif (code := self._locate(requester)) is None:
            raise MoatError(406, "Could not find country code for circumvention settings")
        advice = self.policy.countries.get(code, Advice(()))
        return Advice(self._fill(advice, requester, code, transports), code)

    def defaults(self, requester: Requester, transports: Collection[str]) -> Advice:
        return Advice(self._fill(self.policy.defaults, requester, self._locate(requester), transports))

    def builtin_lines(self, transports: Collection[str]) -> dict[str, list[str]]:
        """Shuffled, because clients try the first line first."""
        return {
            transport: sample(lines, len(lines))
            for transport, lines in self.builtin.lines.items()
            if not transports or transport in transports
        }

    def _locate(self, requester: Requester) -> str | None:
        return country_code(self.policy.geoip.country(requester.address) or "")

    def _fill(
        self, advice: Advice, requester: Requester, country: str | None, transports: Collection[str]
    ) -> tuple[Setting, ...]:
        usable = [
            each.bridges for each in advice.settings if not transports or each.bridges.type in transports
        ]
        if advice.settings and not usable:
            raise MoatError(404, "No provided transport is available for this country")
        return tuple(
            Setting(
                Bridges(each.type, each.source, each.bridge_strings or self._lines(each, requester, country))
            )
            for each in usable
        )

    def _lines(self, wanted: Bridges, requester: Requester, country: str | None) -> tuple[str, ...]:
        if wanted.source == "builtin":
            return tuple(self.builtin_lines([wanted.type]).get(wanted.type, ()))
        rotation = self.pool.rotation if self._is_admitted(requester) else self.policy.dummies
        return tuple(
            rotation.lines_for(wanted.type, requester.address, self._clock.seconds(), country=country)
        )

    def _is_admitted(self, requester: Requester) -> bool:
        tokens = self.policy.shim_tokens
        return not tokens or any(compare_digest(requester.shim_token, token) for token in tokens)
