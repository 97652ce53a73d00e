"""What a run is to measure, checked before it starts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ooniprobe_ctl.consent import Wishes
from ooniprobe_ctl.nettests import Arguments, INettest, check_arguments
from ooniprobe_ctl.results.record import Kind
from ooniprobe_ctl.urllists import Inputs, derive_inputs, list_lines

MAX_NAMED_LINES = 20
# A long list is echoed only in part, since every poll of the progress would carry it.
MAX_ECHOED_ITEMS = 100


@dataclass
class Task:
    nettest: INettest
    arguments: Arguments
    # None for a nettest that takes no input.
    inputs: Inputs | None = None
    # What to call the list of inputs in a warning.
    source: str = "urllist"
    annotations: Mapping[str, str] = field(default_factory=dict)
    # Reads the inputs, if they depend on the probe's country. It blocks.
    inputs_for_country: Callable[[str], Inputs] | None = None

    @property
    def targets(self) -> list[str] | list[None]:
        return [None] if self.inputs is None else self.inputs.usable

    def warnings(self) -> list[str]:
        if self.inputs is None:
            return []
        skipped = self.inputs.skipped
        if not (skipped or self.inputs.usable):
            cause = self.inputs.why_empty or f"{self.source} is empty"
            return [f"One task of {self.nettest.id} had nothing to measure, since {cause}."]
        named = [
            f"Line {line} of {self.source} was left out: {why}." for line, why in skipped[:MAX_NAMED_LINES]
        ]
        if len(skipped) > MAX_NAMED_LINES:
            named.append(f"{len(skipped) - MAX_NAMED_LINES:,} more lines of {self.source} were left out.")
        return named


@dataclass
class Plan:
    kind: Kind
    subject: str
    tasks: list[Task]
    # What the deck file asks for.
    wishes: Wishes = field(default_factory=Wishes)
    arguments: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def nettests(self) -> list[str]:
        return list(dict.fromkeys(task.nettest.id for task in self.tasks))

    @property
    def size(self) -> int:
        return sum(len(task.targets) for task in self.tasks)


def plan_nettest(nettest: INettest, given: Mapping[str, Any]) -> Plan:
    """Blocks on a long list. The ValueError names the argument that is invalid."""
    others = dict(given)
    urllist = others.pop("urllist", None) if nettest.takes_input or not given.get("urllist") else None
    task = Task(nettest, check_arguments(nettest, others))
    if nettest.takes_input:
        try:
            task.inputs = _given_inputs(nettest, urllist)
        except ValueError as error:
            raise ValueError(f"invalid argument 'urllist': {error}") from None
    echoed = [{name: _clipped(value)} for name, value in given.items()]
    return Plan("nettest", nettest.id, [task], arguments=echoed)


def _given_inputs(nettest: INettest, urllist: object) -> Inputs:
    if isinstance(urllist, list) and all(isinstance(line, str) for line in urllist):
        urllist = "\n".join(line.rstrip("\r\n") for line in urllist)
    if not isinstance(urllist, str):
        raise ValueError("expected a list of URLs, or the text of one")
    inputs = derive_inputs(list_lines(urllist), nettest.parse_input)
    if not inputs.usable:
        line, cause = inputs.skipped[0] if inputs.skipped else (0, "")
        raise ValueError(f"no line can be used; line {line}: {cause}" if line else "the list is empty")
    return inputs


def _clipped(value: object) -> object:
    if isinstance(value, str) and "\n" in value:
        value = value.splitlines()
    if isinstance(value, list):
        return [_clipped(item) if isinstance(item, str) else item for item in value[:MAX_ECHOED_ITEMS]]
    return value[:1024] if isinstance(value, str) else value
