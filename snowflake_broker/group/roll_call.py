"""Asking the other instances for their live figures."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from snowflake_broker.group.link import Link

PATIENCE_SECONDS = 1


@dataclass
class _Round:
    question: str
    timer: IDelayedCall
    askers: list[Deferred[list[str]]]
    expected: int | None = None
    responses: list[str] = field(default_factory=list)


class RollCall:
    def __init__(self, clock: IReactorTime, link: Link) -> None:
        self._clock, self._link = clock, link
        self._responders: dict[str, Callable[[], str]] = {}
        self._numbers = count()
        self._rounds: dict[int, _Round] = {}
        link.handlers |= {"question": self._question, "asked": self._asked, "response": self._response}

    def respond_to(self, question: str, responder: Callable[[], str]) -> None:
        self._responders[question] = responder

    def ask(self, question: str) -> Deferred[list[str]]:
        """The responses that come in time. Those who ask while a round is on share it."""
        if self._link.joined_at is None:
            return succeed([])
        asker: Deferred[list[str]] = Deferred()
        for each in self._rounds.values():
            if each.question == question:
                each.askers.append(asker)
                return asker
        number = next(self._numbers)
        timer = self._clock.callLater(PATIENCE_SECONDS, self._finish, number)
        self._rounds[number] = _Round(question, timer, [asker])
        self._link.send(("roll_call", number, question))
        return asker

    def _question(self, instance: str, number: int, question: str) -> None:
        responder = self._responders.get(question)
        self._link.send(("respond", instance, number, responder() if responder else ""))

    def _asked(self, number: int, expected: int) -> None:
        if number in self._rounds:
            self._rounds[number].expected = expected
            self._finish_if_complete(number)

    def _response(self, number: int, response: str) -> None:
        if number in self._rounds:
            self._rounds[number].responses.append(response)
            self._finish_if_complete(number)

    def _finish_if_complete(self, number: int) -> None:
        current = self._rounds[number]
        if len(current.responses) == current.expected:
            current.timer.cancel()
            self._finish(number)

    def _finish(self, number: int) -> None:
        finished = self._rounds.pop(number)
        for asker in finished.askers:
            asker.callback(list(filter(None, finished.responses)))
