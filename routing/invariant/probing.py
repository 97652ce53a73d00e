"""Asking a URL for its id, without becoming a way into the broker's network."""

from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import urlsplit

from twisted.internet.defer import CancelledError, Deferred, FirstError, gatherResults
from twisted.internet.interfaces import IReactorTime

from daemonkit.addresses import IPAddress, final_destination
from daemonkit.dialing import ForbiddenAddress, is_onion
from daemonkit.errors import SOCKET_SHORTAGES, HttpError
from daemonkit.fetch import FetchError, Http, fetch
from routing.invariant.messages import parse_id_reply, place

TIMEOUT_SECONDS = 5
ONION_TIMEOUT_SECONDS = 30
MAX_REPLY_BYTES = 1024


class CannotAsk(HttpError):
    """The fault is ours, so it must not pass for silence from the server."""

    def __init__(self) -> None:
        super().__init__(503, "the broker has run out of sockets", {b"retry-after": b"5"})


def may_reach_private(address: IPAddress) -> bool:
    address = final_destination(address)
    return not (address.is_link_local or address.is_multicast)


class Answer(NamedTuple):
    url: str
    id: str | None = None
    # Why there is no id. It never quotes the reply, which the registrant may have no right to see.
    problem: str = ""
    forbidden: bool = False


class Prober:
    """``public`` and ``private`` are clients guarded by `is_public` and `may_reach_private`."""

    def __init__(self, clock: IReactorTime, public: Http, private: Http) -> None:
        self._clock, self._public, self._private = clock, public, private
        self._awaited: set[Deferred[list[Answer]]] = set()

    async def ask(self, urls: Iterable[str], *, is_local: bool) -> list[Answer]:
        """Raises CannotAsk."""
        http = self._private if is_local else self._public
        questions = [Deferred.fromCoroutine(self._ask_one(http, url)) for url in urls]
        # Cancelling the questions themselves could pass for silence from the server, which permits a move.
        answers: Deferred[list[Answer]] = Deferred()
        gatherResults(questions, consumeErrors=True).chainDeferred(answers)
        self._awaited.add(answers)
        try:
            return await answers
        except CancelledError:
            for question in questions:
                question.cancel()
            raise
        except FirstError as error:
            error.subFailure.raiseException()
        finally:
            self._awaited.remove(answers)

    def give_up(self) -> None:
        """Cancel every `ask` in progress."""
        for answers in list(self._awaited):
            answers.cancel()

    async def _ask_one(self, http: Http, url: str) -> Answer:
        timeout = ONION_TIMEOUT_SECONDS if is_onion(urlsplit(url).hostname or "") else TIMEOUT_SECONDS
        try:
            reply = await fetch(
                http, self._clock, "GET", f"{place(url)}/id/", timeout=timeout, max_bytes=MAX_REPLY_BYTES
            )
        except ForbiddenAddress:
            problem = "its address is link-local, or private (which needs a local request or --allow-private)"
            return Answer(url, problem=problem, forbidden=True)
        except FetchError as error:
            if getattr(error.__cause__, "osError", None) in SOCKET_SHORTAGES:
                raise CannotAsk from None
            return Answer(url, problem=str(error))
        if reply.status != 200:
            note = ", and redirects are not followed" if 300 <= reply.status < 400 else ""
            return Answer(url, problem=f"its /id/ has status {reply.status}{note}")
        try:
            return Answer(url, parse_id_reply(reply.body))
        except ValueError:
            return Answer(url, problem="its /id/ is not 64 hexadecimal digits")
