"""What every nettest provides."""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from twisted.plugin import IPlugin
from zope.interface import Attribute, Interface, implementer

from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.net.urls import Url, with_scheme

TestKeys = dict[str, Any]
Arguments = Mapping[str, Any]
Status = Literal["ok", "blocked", "anomaly", "down", "unknown", "skipped"]


@dataclass(frozen=True)
class Verdict:
    """A measurement in plain words. The texts may quote the network, so show them only as text."""

    status: Status
    summary: str
    evidence: Sequence[str] = ()


@dataclass(frozen=True)
class Argument:
    """``parse`` takes a JSON value, and returns what ``measure`` is given or raises ValueError."""

    description: str
    parse: Callable[[Any], Any]
    default: Any = None


class Unavailable(Exception):
    """Raised by ``measure`` when a program or a test helper is missing. ``keys`` join the result."""

    def __init__(self, missing: str, advice: str, keys: TestKeys | None = None) -> None:
        super().__init__(advice)
        self.missing, self.keys = missing, keys or {}


class INettest(Interface):
    """One way of detecting interference. A provider keeps no state between measurements."""

    id = Attribute("The ``test_name``: lower-case letters, digits and underscores.")
    aliases = Attribute("Other ids that mean this nettest.")
    name = Attribute("A short title.")
    description = Attribute("One sentence on what it measures.")
    type = Attribute("``blocking`` or ``manipulation``.")
    version = Attribute("The ``test_version``.")
    helper = Attribute("The bouncer's name for the test helper that it uses, or None.")
    takes_input = Attribute("Whether it measures each line of ``urllist``, or runs once with None.")
    arguments = Attribute("Its `Argument` objects by name, apart from ``urllist``.")

    def parse_input(line: str) -> str:
        """The input that a line of ``urllist`` stands for. Raises ValueError with the cause."""

    def concurrency(context: Context) -> int:
        """How many inputs may be measured at once."""

    def measure(context: Context, target: Any, arguments: Arguments) -> Coroutine[Any, Any, TestKeys]:
        """Measure one input, or None. Trouble on the network is a result, and is not raised."""

    def explain(measurement: Mapping[str, Any]) -> Verdict:
        """Judge a stored measurement from its ``input`` and ``test_keys`` alone."""


@implementer(INettest, IPlugin)
class Nettest:
    """Defaults for `INettest`. A subclass adds ``id``, ``name``, ``description`` and two methods."""

    id: str
    name: str
    description: str
    aliases: Sequence[str] = ()
    type = "blocking"
    version = "0.1.0"
    helper: str | None = None
    takes_input = True
    arguments: Mapping[str, Argument] = {}

    def parse_input(self, line: str) -> str:
        """An HTTP or HTTPS URL. A bare host becomes ``http://host/``."""
        text = with_scheme(line)
        Url.parse_direct(text)
        return text

    def concurrency(self, context: Context) -> int:
        return 16

    async def measure(self, context: Context, target: Any, arguments: Arguments) -> TestKeys:
        raise NotImplementedError

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        raise NotImplementedError
