"""What moat and its clients send each other."""

from typing import Annotated, Literal

import msgspec

MAX_TRANSPORTS = 64


class MoatError(Exception):
    """A refusal in moat's own form, which travels with the HTTP status 200."""

    def __init__(self, code: int, detail: str) -> None:
        super().__init__(f"{detail} ({code})")
        self.code, self.detail = code, detail


class Bridges(msgspec.Struct, frozen=True, omit_defaults=True):
    type: str
    source: Literal["builtin", "bridgedb"]
    # Left out when empty: older Tor Browsers skip an entry without it, but would apply an empty list.
    bridge_strings: tuple[str, ...] = ()


class Setting(msgspec.Struct, frozen=True):
    bridges: Bridges


class Advice(msgspec.Struct, frozen=True, omit_defaults=True):
    """The settings to try, best first."""

    settings: tuple[Setting, ...]
    country: str | None = None


class TransportsQuery(msgspec.Struct, omit_defaults=True):
    """No transports, or an empty list, means all of them."""

    transports: Annotated[list[str], msgspec.Meta(max_length=MAX_TRANSPORTS)] | None = None


class SettingsQuery(TransportsQuery):
    country: str | None = None


class Problem(msgspec.Struct):
    code: int
    detail: str = ""


class Problems(msgspec.Struct):
    errors: Annotated[list[Problem], msgspec.Meta(min_length=1)]
