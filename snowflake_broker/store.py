"""Where waiting proxies are ranked and taken, and how an answer finds its client."""

from collections.abc import Iterable
from heapq import heappop, heappush
from itertools import count
from typing import Protocol

from twisted.internet.defer import Deferred
from zope.interface import Interface, implementer

from snowflake_broker.waiters import Lane, WaitingClient, WaitingProxy

_ARRIVAL_BITS = 48


class Outcomes(Protocol):
    """The broker, as its store sees it. The waiters that a store names are always still waiting."""

    def waiting_proxies(self) -> Iterable[WaitingProxy]:
        """Oldest first."""

    def proxy_matched(self, proxy: WaitingProxy, offer: str, nat: str, relay_url: str) -> None: ...

    def client_unmatched(self, client: WaitingClient) -> None: ...

    def client_answered(self, client: WaitingClient, answer: str) -> None: ...


class IMatchStore(Interface):
    def report_to(broker: Outcomes) -> None:
        """Called once, first. Outcomes may come during a call to the store, or later."""

    def add(proxy: WaitingProxy) -> None:
        """Put a proxy in its lane, behind those with the same load."""

    def remove(proxy: WaitingProxy) -> None:
        """Take a proxy out of its lane, if it is still there."""

    def offer(client: WaitingClient) -> None:
        """Give the offer to the best proxy, or report the client unmatched.

        A session id holds one offer at a time, since its answer would not say which it was for.
        """

    def withdraw(client: WaitingClient) -> None:
        """Forget a client that will take no answer."""

    def answer(sid: str, answer: str) -> bool | Deferred[bool]:
        """Pass on an answer, and say whether it was the first for a client that still waits."""


class _Queue:
    """The least load first, then the longest wait. A removed proxy's rank leaves the heap later."""

    __slots__ = ("heap", "proxies")

    def __init__(self) -> None:
        self.heap: list[int] = []
        self.proxies: dict[int, WaitingProxy] = {}


@implementer(IMatchStore)
class LocalStore:
    """Within one process."""

    _broker: Outcomes

    def __init__(self) -> None:
        self._queues: dict[Lane, _Queue] = {}
        self._suitable: dict[tuple[object, str], list[list[_Queue]]] = {}
        self._arrivals = count()
        self._offered: dict[str, WaitingClient] = {}

    def report_to(self, broker: Outcomes) -> None:
        self._broker = broker

    def add(self, proxy: WaitingProxy) -> None:
        lane = proxy.kind.lane
        if lane is None:
            return
        queue = self._queues.get(lane)
        if queue is None:
            queue = self._queues[lane] = _Queue()
            self._suitable.clear()
        proxy.rank = rank = proxy.load << _ARRIVAL_BITS | next(self._arrivals)
        queue.proxies[rank] = proxy
        heappush(queue.heap, rank)

    def remove(self, proxy: WaitingProxy) -> None:
        queue = proxy.kind.lane and self._queues.get(proxy.kind.lane)
        if queue and queue.proxies.pop(proxy.rank, None) and len(queue.heap) > 2 * len(queue.proxies):
            queue.heap = sorted(queue.proxies)

    def remove_all(self) -> None:
        self._queues.clear()
        self._suitable.clear()

    def offer(self, client: WaitingClient) -> None:
        groups = self._suitable.get((client.preference, client.bridge.target))
        for queues in self._find_suitable(client) if groups is None else groups:
            while (proxy := _take_best(queues)) is not None:
                if self.pair(proxy.sid, client):
                    self._broker.proxy_matched(proxy, client.offer, client.nat, client.bridge.url)
                    return
        self._broker.client_unmatched(client)

    def _find_suitable(self, client: WaitingClient) -> list[list[_Queue]]:
        target = client.bridge.target
        groups = self._suitable[client.preference, target] = [
            [
                queue
                for lane, queue in self._queues.items()
                if lane.nat_class in classes and target.endswith(lane.reach)
            ]
            for classes in client.preference
        ]
        return groups

    def pair(self, sid: str, client: WaitingClient) -> bool:
        """Make ``sid``'s answer go to ``client``, unless it already holds an offer."""
        if sid in self._offered:
            return False
        self._offered[sid] = client
        client.sids += (sid,)
        return True

    def client_of(self, sid: str) -> WaitingClient | None:
        return self._offered.get(sid)

    def withdraw(self, client: WaitingClient) -> None:
        for sid in client.sids:
            del self._offered[sid]

    def answer(self, sid: str, answer: str) -> bool:
        client = self._offered.get(sid)
        if client is None:
            return False
        self.withdraw(client)
        self._broker.client_answered(client, answer)
        return True


def _take_best(queues: list[_Queue]) -> WaitingProxy | None:
    best = None
    for queue in queues:
        if queue.proxies:
            while queue.heap[0] not in queue.proxies:
                heappop(queue.heap)
            if best is None or queue.heap[0] < best.heap[0]:
                best = queue
    return None if best is None else best.proxies.pop(heappop(best.heap))
