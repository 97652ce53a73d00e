"""A treq client for both of the broker's roles: the censored user's, and the proxy's."""

import secrets
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec
from twisted.internet.defer import Deferred

from daemonkit.dialing import make_http
from daemonkit.errors import quoted
from daemonkit.fetch import FetchError, Http, fetch
from snowflake_broker import amp, messages
from snowflake_broker.messages import Description, Malformed, Nat, encode

__all__ = ["AnswerTimeout", "BrokerClient", "BrokerError", "Description", "NoProxies", "PollResult"]

_MAX_REPLY_BYTES = 2**20
_Reply = TypeVar("_Reply")


class BrokerError(FetchError):
    """The broker refused a request, or its reply made no sense."""


class NoProxies(BrokerError):
    """No waiting proxy suits this client."""


class AnswerTimeout(BrokerError):
    """A proxy got the offer, and did not answer in time."""


@dataclass(frozen=True, slots=True)
class PollResult:
    """``offer`` is None if no client came, or if the poll came too soon."""

    sid: str
    status: str
    offer: Description | None = None
    client_nat: str | None = None
    relay_url: str | None = None
    # The seconds to let pass before the next poll, if the broker paces its proxies.
    next_poll: float | None = None


class BrokerClient:
    """Every call fails with FetchError, of which BrokerError is one kind. Cancelling one hangs up.

    ``timeout`` bounds a whole exchange, so it must be above the time for which the broker holds a poll.
    """

    def __init__(self, reactor: Any, url: str, *, http: Http | None = None, timeout: float = 30) -> None:
        self._reactor, self._url, self._timeout = reactor, url.rstrip("/"), timeout
        self._http = make_http(reactor) if http is None else http

    def offer(
        self,
        offer: Description,
        *,
        nat: Nat = "unknown",
        fingerprint: str = messages.DEFAULT_FINGERPRINT,
        by_amp: bool = False,
    ) -> Deferred[Description]:
        """As a client, get a proxy's answer. With ``by_amp``, the URL may be that of an AMP cache."""
        request = messages.ClientRequest(encode(offer).decode(), nat, fingerprint)
        return Deferred.fromCoroutine(self._offer(messages.CLIENT_VERSION + encode(request), by_amp))

    def poll(
        self,
        *,
        sid: str | None = None,
        type: str = "standalone",
        nat: Nat = "unknown",
        clients: int = 0,
        relay_pattern: str | None = None,
    ) -> Deferred[PollResult]:
        """As a proxy, wait for a client. A proxy with a pattern must check ``relay_url`` against it."""
        poll = messages.Poll(sid or secrets.token_urlsafe(16), "1.3", type, nat, clients, relay_pattern)
        return Deferred.fromCoroutine(self._poll(poll))

    def answer(self, sid: str, answer: Description) -> Deferred[bool]:
        """As a proxy, answer an offer. False means that its client has gone, or has another's answer."""
        return Deferred.fromCoroutine(self._answer(messages.Answer(sid, "1.3", encode(answer).decode())))

    async def _offer(self, message: bytes, by_amp: bool) -> Description:
        if by_amp:
            # The padding keeps a cache from replying with a page that it has kept.
            page = await self._exchange(f"amp/client/{amp.encode_path(message, secrets.token_urlsafe(9))}")
            try:
                body = amp.unarmor(page)
            except ValueError:
                raise BrokerError("the AMP page holds no reply") from None
        else:
            body = await self._exchange("client", message)
        reply = _decode(body, messages.ClientReply)
        if reply.answer:
            return _description(reply.answer, "answer")
        known = {messages.NO_PROXIES: NoProxies, messages.TIMED_OUT: AnswerTimeout}
        if reply.error in known:
            raise known[reply.error](reply.error)
        raise BrokerError(f"the broker refused the offer: {quoted(reply.error, 200)}")

    async def _poll(self, poll: messages.Poll) -> PollResult:
        reply = _decode(await self._exchange("proxy", encode(poll)), messages.PollReply)
        if reply.status not in (messages.CLIENT_MATCH, messages.NO_MATCH, messages.TOO_SOON):
            raise BrokerError(f"the broker refused the poll: {quoted(reply.status)}")
        offer = _description(reply.offer or "", "offer") if reply.status == messages.CLIENT_MATCH else None
        next_poll = None if reply.next_poll is None else reply.next_poll / 1000
        return PollResult(
            poll.sid, reply.status, offer, reply.nat or None, reply.relay_url or None, next_poll
        )

    async def _answer(self, answer: messages.Answer) -> bool:
        reply = _decode(await self._exchange("answer", encode(answer)), messages.AnswerReply)
        if reply.status not in (messages.SUCCESS, messages.CLIENT_GONE):
            raise BrokerError(f"the broker refused the answer: {quoted(reply.status)}")
        return reply.status == messages.SUCCESS

    async def _exchange(self, path: str, body: bytes | None = None) -> bytes:
        reply = await fetch(
            self._http,
            self._reactor,
            "GET" if body is None else "POST",
            f"{self._url}/{path}",
            body=body,
            timeout=self._timeout,
            max_bytes=_MAX_REPLY_BYTES,
        )
        if reply.status != 200:
            raise BrokerError(f"the broker replied {reply.status}: {quoted(reply.body.strip(), 200)}")
        return reply.body


def _decode(body: bytes, kind: type[_Reply]) -> _Reply:
    try:
        return msgspec.json.decode(body, type=kind)
    except (ValueError, RecursionError):
        raise BrokerError("the broker's reply is malformed") from None


def _description(text: str, role: str) -> Description:
    try:
        return messages.read_description(text, role)
    except Malformed as error:
        raise BrokerError(error.message) from None
