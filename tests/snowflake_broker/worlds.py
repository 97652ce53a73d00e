"""Brokers on a Clock with each kind of store, behind one interface for the contract tests."""

import json
import select
import socket

from twisted.internet.address import IPv4Address
from twisted.internet.task import Clock

from daemonkit.geoip import GeoIP
from snowflake_broker import messages
from snowflake_broker.broker import Broker, Rules
from snowflake_broker.group.connection import RedisConnection
from snowflake_broker.group.link import Link
from snowflake_broker.group.store import RedisStore
from snowflake_broker.group.url import parse_redis_url
from snowflake_broker.metrics.counters import Counters
from snowflake_broker.metrics.tally import Tally
from snowflake_broker.store import LocalStore
from tests.snowflake_broker.support import BOTH_BRIDGES, answer_body, offer_body, poll_body


class Call:
    """A request in progress."""

    def __init__(self, outcome):
        self.replies, self.hung_up, self._outcome = [], False, outcome
        if isinstance(outcome, bytes):
            self.replies.append(json.loads(outcome))
        else:
            outcome.addCallbacks(lambda body: self.replies.append(json.loads(body)), self._failed)

    def _failed(self, failure):
        if not self.hung_up:
            self.replies.append(failure)

    @property
    def reply(self):
        assert len(self.replies) <= 1
        return self.replies[0] if self.replies else None

    def hang_up(self):
        if not self.replies:
            self.hung_up = True
            self._outcome.cancel()


class LocalWorld:
    """Requests go to the instances in turn, unless ``at`` names one. With ``settle=False`` they race."""

    def __init__(self, **rules):
        self.clock = Clock()
        self.stores = self._make_stores()
        self.brokers = [
            Broker(self.clock, store, Counters(GeoIP(), Tally(0)), Rules(**rules), self.clock.seconds)
            for store in self.stores
        ]
        for broker in self.brokers:
            broker.use_bridges(BOTH_BRIDGES)
        self._turn = 0

    def _make_stores(self):
        return [LocalStore()]

    def _call(self, make, at, settle):
        self._turn += 1
        call = Call(make(self.brokers[(self._turn if at is None else at) % len(self.brokers)]))
        if settle:
            self.settle()
        return call

    def poll(self, sid, *, at=None, settle=True, **fields):
        poll = messages.read_poll(poll_body(sid, **fields))
        return self._call(lambda broker: broker.poll(poll, None), at, settle)

    def offer(self, sdp="offer", *, at=None, settle=True, **fields):
        request = messages.read_client_request(offer_body(sdp, **fields))
        return self._call(lambda broker: broker.offer(request, None, "http"), at, settle)

    def answer(self, sid, sdp="answer", *, at=None, settle=True):
        answer = messages.read_answer(answer_body(sid, sdp))
        return self._call(lambda broker: broker.answer(*answer), at, settle)

    def settle(self):
        pass

    def advance(self, seconds):
        self.clock.advance(seconds)
        self.settle()

    def leftovers(self):
        """Whatever still refers to a request."""
        found = list(self.clock.getDelayedCalls())
        for broker in self.brokers:
            found += [*broker.waiting_proxies(), *broker._new_clients.due, *broker._late_clients.due]
        for store in self._local_stores():
            found += [*store._offered, *(rank for queue in store._queues.values() for rank in queue.proxies)]
        return found

    def _local_stores(self):
        return self.stores


class _BlockingLink(Link):
    """Talks to a real Redis, and hears from it only when `pump` is called. It beats only when told to."""

    socket = None

    async def _connect(self):
        self.socket = socket.create_connection((self._address.host, self._address.port), 10)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection = RedisConnection(None, self._hear_if_member, self._lost)
        connection.makeConnection(self)
        return connection

    def getPeer(self):
        return IPv4Address("TCP", "127.0.0.1", 0)

    def setTcpNoDelay(self, enabled):
        pass

    def write(self, data):
        self.socket.sendall(data)

    def abortConnection(self):
        self.socket.close()

    def pump(self):
        """Whether there was anything to do. Redis answers a PING after all that it has for us."""
        connection = self._connection
        if connection is None:
            return False
        busy = bool(connection._calls or self._batch or select.select([self.socket], [], [], 0)[0])
        answered = []
        connection.call("PING").addBoth(answered.append)
        while not answered:
            connection.dataReceived(self.socket.recv(2**16))
        return busy


class RedisWorld(LocalWorld):
    """Three instances."""

    def __init__(self, redis, **rules):
        self.redis = redis
        redis.call("FLUSHALL")
        super().__init__(**rules)
        self.beat()

    def _make_stores(self):
        self.links = [_BlockingLink(self.clock, parse_redis_url(self.redis.url)) for _ in range(3)]
        return [RedisStore(link, 5) for link in self.links]

    def beat(self):
        """Also rejoins. Redis's own clock is real, so it is told to stay patient with a slow test."""
        for link in self.links:
            link._beat()
        self.settle()
        for link in self.links:
            self.redis.call("PERSIST", f"waypost:snowflake:1:alive:{link.instance}")

    def cut_off(self, at):
        if connection := self.links[at]._connection:
            connection.end("cut off by a test")

    def settle(self):
        quiet_rounds = 0
        while quiet_rounds < 2:
            self.clock.advance(0)
            quiet_rounds = 0 if sum(link.pump() for link in self.links) else quiet_rounds + 1

    def leftovers(self):
        found = super().leftovers()
        for store in self.stores:
            found += [*store._proxies, *store._clients, *store._answers]
        return found + self.redis.call("KEYS", "*:lane:*")

    def _local_stores(self):
        return [store._local for store in self.stores]

    def close(self):
        for at in range(len(self.links)):
            self.cut_off(at)
