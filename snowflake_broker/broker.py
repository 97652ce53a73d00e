"""The rules of a rendezvous: who may serve whom, for how long each side waits, and what is counted."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

from snowflake_broker import messages
from snowflake_broker.bridges import BridgeList, covers
from snowflake_broker.deadlines import Deadlines
from snowflake_broker.messages import AnswerReply, ClientReply, ClientRequest, Nat, Poll, PollReply, encode
from snowflake_broker.metrics import counters as events
from snowflake_broker.metrics.counters import Counters
from snowflake_broker.metrics.tally import address_groups
from snowflake_broker.pacing import Pacer
from snowflake_broker.store import IMatchStore
from snowflake_broker.waiters import Lane, Preference, ProxyKind, WaitingClient, WaitingProxy

MAX_LOAD = 2**31
# Within the time for which a daemon that is stopping lets requests finish.
LAST_CLIENT_SECONDS = 6
# A client's reply must be on its way before the timeout, at which a CDN gives up.
_CLIENT_PATIENCE = 0.99

_CLASS_OF = {"unrestricted": "open", "restricted": "strict"}
_PREFERENCES: Mapping[str, Preference] = {
    "open": (("strict", "unknown"), ("moderate",), ("open",)),
    "moderate": (("moderate",), ("open",)),
    "strict": (("open",),),
    "unknown": (("open",), ("unknown",)),
}

NO_PROXIES_REPLY = encode(ClientReply(error=messages.NO_PROXIES))
TIMED_OUT_REPLY = encode(ClientReply(error=messages.TIMED_OUT))
UNKNOWN_BRIDGE_REPLY = encode(ClientReply(error=messages.UNKNOWN_BRIDGE))
_SUCCESS_REPLY = encode(AnswerReply(messages.SUCCESS))
_CLIENT_GONE_REPLY = encode(AnswerReply(messages.CLIENT_GONE))
_DELIVERED = (events.ANSWERS, "success")
_UNDELIVERED = (events.ANSWERS, "timeout")


@dataclass(frozen=True)
class Rules:
    client_timeout: float = 5
    proxy_timeout: float = 10
    strict_nat: bool = False
    allowed_relay_pattern: str | None = None


class Broker:
    """Replies are encoded in today's forms, and come at once or by a Deferred that a hang-up cancels."""

    def __init__(
        self,
        clock: IReactorTime,
        store: IMatchStore,
        counters: Counters,
        rules: Rules,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self._clock, self._store, self._counters, self._rules, self._now = clock, store, counters, rules, now
        self._counts = counters.counts
        self._bridges = BridgeList()
        self._pacer: Pacer | None = None
        self._kind = lru_cache(1024)(self._new_kind)
        self._preferences = {nat: _PREFERENCES[_CLASS_OF.get(nat, nat)] for nat in messages.NAT_TYPES}
        if rules.strict_nat:
            self._preferences["unknown"] = _PREFERENCES["strict"]
        self._half_patience = rules.client_timeout * _CLIENT_PATIENCE / 2
        self._proxies: Deadlines[WaitingProxy] = Deadlines(clock, now, self._proxy_expired)
        self._new_clients: Deadlines[WaitingClient] = Deadlines(clock, now, self._client_half_expired)
        self._late_clients: Deadlines[WaitingClient] = Deadlines(clock, now, self._client_expired)
        self._draining = False
        # Bound once, and not for each waiter.
        self._cancel_proxy: Callable[..., None] = self._proxy_hung_up
        self._cancel_client: Callable[..., None] = self._client_hung_up
        store.report_to(self)

    def use_bridges(self, bridges: BridgeList) -> None:
        self._bridges = bridges
        self._reclassify()

    def use_poll_intervals(self, intervals: Mapping[str, int]) -> None:
        self._pacer = self._pacer or Pacer(intervals, self._now)
        self._pacer.intervals = intervals
        self._reclassify()

    def drain(self) -> None:
        """Send proxies away now. Clients may yet get their answers."""
        self._draining = True
        self._proxies.expire_all()
        self._clock.callLater(LAST_CLIENT_SECONDS, self._expire_clients)

    def _expire_clients(self) -> None:
        self._new_clients.expire_all()
        self._late_clients.expire_all()

    # Proxies

    def poll(self, poll: Poll, address: str | None) -> bytes | Deferred[bytes]:
        kind = self._kind(poll.version, poll.type, poll.nat, poll.accepted_relay_pattern)
        self._counts[kind.polled] += 1
        if kind.is_rejected:
            self._counts[events.REJECTED_POLLS, kind.nat, kind.type] += 1
            return encode(PollReply(messages.INCORRECT_PATTERN, next_poll=kind.next_poll))
        if address is not None:
            self._counters.saw_proxy(address, kind.address_groups, kind.type, kind.nat)
            if self._pacer is not None and (wait := self._pacer.admit(kind.pool, address)):
                self._counts[events.POLLS, kind.nat, kind.type, "paced"] += 1
                return encode(PollReply(messages.TOO_SOON, next_poll=wait))
        if self._draining:
            return self._idle_reply(kind)
        proxy = WaitingProxy(self._cancel_proxy)
        proxy.sid = poll.sid
        proxy.kind = kind
        load = poll.clients
        proxy.load = load if 0 <= load <= MAX_LOAD else 0 if load < 0 else MAX_LOAD
        self._proxies.add(proxy, self._now() + self._rules.proxy_timeout)
        self._store.add(proxy)
        return proxy

    def _new_kind(self, version: str | float, type: str, nat: Nat, pattern: str | None) -> ProxyKind:
        nat_class = _CLASS_OF.get(nat, nat)
        pool = "strict" if nat_class == "unknown" else nat_class
        reach, allowed = self._bridges.reach(pattern), self._rules.allowed_relay_pattern
        return ProxyKind(
            version,
            type,
            nat,
            pattern,
            pool,
            lane=None if reach is None else Lane(nat_class, reach),
            is_rejected=bool(allowed and pattern is not None and not covers(pattern, allowed)),
            wants_bare_offer=messages.follows_specification(version),
            next_poll=None if self._pacer is None else self._pacer.intervals[pool],
            address_groups=address_groups(type, nat),
            polled=(
                events.POLLS_WITHOUT_PATTERN if pattern is None else events.POLLS_WITH_PATTERN,
                nat,
                type,
            ),
            matched=(events.POLLS, nat, type, "matched"),
        )

    def _reclassify(self) -> None:
        self._kind.cache_clear()
        for proxy in self.waiting_proxies():
            self._store.remove(proxy)
            kind = proxy.kind
            proxy.kind = self._kind(kind.version, kind.type, kind.nat, kind.pattern)
            self._store.add(proxy)

    def waiting_proxies(self) -> Iterable[WaitingProxy]:
        return self._proxies.due

    def proxy_matched(self, proxy: WaitingProxy, offer: str, nat: str, relay_url: str) -> None:
        del self._proxies.due[proxy]
        kind = proxy.kind
        self._counts[kind.matched] += 1
        reply = PollReply(messages.CLIENT_MATCH, offer, nat, relay_url, kind.next_poll)
        if kind.wants_bare_offer:
            description = messages.read_description(offer, "offer")
            reply.type, reply.sdp = description.type, description.sdp
        proxy.callback(encode(reply))

    def _proxy_expired(self, proxy: WaitingProxy, due: float) -> None:
        self._store.remove(proxy)
        proxy.callback(self._idle_reply(proxy.kind))

    def _idle_reply(self, kind: ProxyKind) -> bytes:
        self._counts[events.POLLS, kind.nat, kind.type, "idle"] += 1
        return encode(PollReply(messages.NO_MATCH, next_poll=kind.next_poll))

    def _proxy_hung_up(self, proxy: WaitingProxy) -> None:
        del self._proxies.due[proxy]
        self._store.remove(proxy)
        self._counts[events.POLLS, proxy.kind.nat, proxy.kind.type, "gone"] += 1

    def answer(self, sid: str, answer: str) -> bytes | Deferred[bytes]:
        delivered = self._store.answer(sid, answer)
        if isinstance(delivered, bool):
            return self._answer_reply(delivered)
        return delivered.addCallback(self._answer_reply)

    def _answer_reply(self, delivered: bool) -> bytes:
        self._counts[_DELIVERED if delivered else _UNDELIVERED] += 1
        return _SUCCESS_REPLY if delivered else _CLIENT_GONE_REPLY

    # Clients

    def offer(self, request: ClientRequest, address: str | None, method: str) -> Deferred[bytes]:
        """``method`` is http or ampcache."""
        client = WaitingClient(self._cancel_client)
        listed = self._bridges.by_fingerprint
        bridge = listed.get(request.fingerprint) or listed.get(request.fingerprint.upper())
        if bridge is None:
            client.callback(UNKNOWN_BRIDGE_REPLY)
            return client
        client.offer = request.offer
        client.nat = request.nat
        client.bridge = bridge
        client.preference = self._preferences[request.nat]
        client.method = method
        client.country = self._counters.geoip.country(address) or events.NO_COUNTRY
        self._new_clients.add(client, self._now() + self._half_patience)
        self._store.offer(client)
        return client

    def client_answered(self, client: WaitingClient, answer: str) -> None:
        self._conclude(client, "matched")
        client.callback(encode(ClientReply(answer)))

    def client_unmatched(self, client: WaitingClient) -> None:
        client.offers -= 1
        if not client.offers:
            self._store.withdraw(client)
            self._conclude(client, "denied")
            client.callback(NO_PROXIES_REPLY)

    def _client_half_expired(self, client: WaitingClient, due: float) -> None:
        self._late_clients.add(client, due + self._half_patience)
        self._counts[(events.SILENT_PROXIES,)] += 1
        client.offers += 1
        self._store.offer(client)

    def _client_expired(self, client: WaitingClient, due: float) -> None:
        self._store.withdraw(client)
        self._conclude(client, "timeout")
        client.callback(TIMED_OUT_REPLY)

    def _client_hung_up(self, client: WaitingClient) -> None:
        self._store.withdraw(client)
        self._conclude(client, "gone")

    def _conclude(self, client: WaitingClient, status: str) -> None:
        if self._new_clients.due.pop(client, None) is None:
            self._late_clients.due.pop(client, None)
        self._counts[events.CLIENTS, client.nat, status, client.country, client.method] += 1
