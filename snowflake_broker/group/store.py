"""Matching across instances. While Redis is away, a local store takes over."""

import math
import time
from collections.abc import Iterable
from itertools import count

from twisted.internet.defer import Deferred
from zope.interface import implementer

from snowflake_broker.group.link import Link, Operation
from snowflake_broker.store import IMatchStore, LocalStore, Outcomes
from snowflake_broker.waiters import WaitingClient, WaitingProxy


@implementer(IMatchStore)
class RedisStore:
    """``match.lua`` describes the tickets, and decides every race."""

    _broker: Outcomes

    def __init__(self, link: Link, client_timeout: float) -> None:
        self._link = link
        # Lua would print a number in a form that Redis may refuse, so numbers travel as text.
        self._lifetime = str(math.ceil(client_timeout * 1000))
        # It always knows the pairs that are both here, so an outage does not part them.
        self._local = LocalStore()
        self._is_member = False
        self._numbers = count()
        self._proxies: dict[str, WaitingProxy] = {}
        self._clients: dict[str, WaitingClient] = {}
        self._answers: dict[int, tuple[Deferred[bool], str, str]] = {}
        link.handlers |= {
            "enrol": self._enrol,
            "away": self._go_local,
            "offer": self._offer_arrived,
            "unmatched": self._unmatched,
            "declined": self._declined,
            "answer": self._answer_arrived,
            "verdict": self._verdict,
        }

    def report_to(self, broker: Outcomes) -> None:
        self._broker = broker
        self._local.report_to(self)

    def add(self, proxy: WaitingProxy) -> None:
        if not self._is_member:
            self._local.add(proxy)
        elif lane := proxy.kind.lane:
            ticket = proxy.ticket = proxy.ticket or f"{time.time_ns():020}{self._link.instance}{proxy.sid}"
            self._proxies[ticket] = proxy
            self._link.send(("add", " ".join(lane), str(proxy.load), ticket))

    def remove(self, proxy: WaitingProxy) -> None:
        if not self._is_member:
            self._local.remove(proxy)
        elif self._proxies.pop(proxy.ticket, None) and (lane := proxy.kind.lane):
            self._link.send(("remove", " ".join(lane), proxy.ticket))

    def offer(self, client: WaitingClient) -> None:
        if not self._is_member:
            self._local.offer(client)
            return
        is_repeat = bool(client.ticket)
        if not is_repeat:
            client.ticket = f"{self._link.instance}{next(self._numbers)}"
            self._clients[client.ticket] = client
        preference, bridge = "|".join(map(" ".join, client.preference)), client.bridge
        search = ("offer", client.ticket, is_repeat, preference, bridge.target, self._lifetime)
        self._link.send((*search, client.offer, client.nat, bridge.url))

    def withdraw(self, client: WaitingClient) -> None:
        self._local.withdraw(client)
        self._forget(client)

    def _forget(self, client: WaitingClient) -> None:
        if self._clients.pop(client.ticket, None) and self._is_member:
            self._link.send(("withdraw", client.ticket))

    def answer(self, sid: str, answer: str) -> bool | Deferred[bool]:
        if not self._is_member:
            return self._local.answer(sid, answer)
        number = next(self._numbers)
        verdict: Deferred[bool] = Deferred()
        self._answers[number] = verdict, sid, answer
        self._link.send(("answer", number, sid, answer))
        return verdict

    # The local store's outcomes

    def waiting_proxies(self) -> Iterable[WaitingProxy]:
        return self._broker.waiting_proxies()

    def proxy_matched(self, proxy: WaitingProxy, offer: str, nat: str, relay_url: str) -> None:
        self._broker.proxy_matched(proxy, offer, nat, relay_url)

    def client_unmatched(self, client: WaitingClient) -> None:
        self._broker.client_unmatched(client)

    def client_answered(self, client: WaitingClient, answer: str) -> None:
        self._forget(client)
        self._broker.client_answered(client, answer)

    # The group's events

    def _enrol(self) -> None:
        self._is_member = True
        self._local.remove_all()
        for proxy in self._broker.waiting_proxies():
            self.add(proxy)

    def _go_local(self, unconfirmed: list[Operation]) -> None:
        self._is_member = False
        self._proxies.clear()
        for proxy in self._broker.waiting_proxies():
            self._local.add(proxy)
        for number in list(self._answers):
            self._verdict(number, False)
        for name, subject, *_ in unconfirmed:
            if name == "offer":
                self._declined(subject)

    def _offer_arrived(self, ticket: str, client_ticket: str, offer: str, nat: str, relay_url: str) -> None:
        proxy, client = self._proxies.pop(ticket, None), self._clients.get(client_ticket)
        # A pair made during an outage is unknown to Redis.
        if proxy is None or self._local.client_of(proxy.sid) not in (None, client):
            self._link.send(("decline", ticket, client_ticket))
            return
        if client is not None:
            self._local.pair(proxy.sid, client)
        self._broker.proxy_matched(proxy, offer, nat, relay_url)

    def _unmatched(self, ticket: str) -> None:
        if client := self._clients.get(ticket):
            self._broker.client_unmatched(client)

    def _declined(self, ticket: str) -> None:
        if client := self._clients.get(ticket):
            self.offer(client)

    def _answer_arrived(self, ticket: str, answer: str) -> None:
        if client := self._clients.pop(ticket, None):
            self._local.withdraw(client)
            self._broker.client_answered(client, answer)

    def _verdict(self, number: int, is_delivered: bool) -> None:
        verdict, sid, answer = self._answers.pop(number)
        # If its proxy has hung up, the Deferred was cancelled, and ignores this.
        verdict.callback(is_delivered or self._local.answer(sid, answer))
