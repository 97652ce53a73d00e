"""A whole broker on a Clock, behind a real HTTP channel in memory."""

from twisted.internet.task import Clock

from daemonkit.geoip import GeoIP
from daemonkit.storage import MemoryDatabase
from daemonkit.web.server import HttpServer
from snowflake_broker.api import BrokerApi
from snowflake_broker.broker import Broker, Rules
from snowflake_broker.metrics.archive import SCHEMA, Archive
from snowflake_broker.metrics.counters import Counters
from snowflake_broker.metrics.intervals import Intervals
from snowflake_broker.metrics.reports import BrokerCollector
from snowflake_broker.metrics.tally import Tally
from snowflake_broker.store import LocalStore
from tests.daemonkit.web.wire import Peer, message, parse_replies
from tests.snowflake_broker.support import figures


class Exchange(Peer):
    """One request, on a connection of its own."""

    @property
    def response(self):
        """None while the request waits."""
        replies = parse_replies(self.transport.value())
        assert len(replies) <= 1
        return replies[0] if replies else None

    def json(self):
        assert self.response.status == 200, self.response
        return self.response.json()


class MemoryBroker:
    """It takes addresses from X-Forwarded-For."""

    def __init__(self, *, stock=False, geoip=None, clock=None, database=None, log=None, **rules):
        self.clock = clock or Clock()
        self.database = database or MemoryDatabase(SCHEMA)
        counters = Counters(geoip or GeoIP(), Tally(0))
        self.logic = Broker(self.clock, LocalStore(), counters, Rules(**rules), self.clock.seconds)
        self.intervals = Intervals(self.clock, counters, Archive(self.database), 86400, log)
        self.intervals.startService()
        self.api = BrokerApi(self.logic, self.intervals, trusted_hops=1)
        self.api.registry.register(BrokerCollector(self.logic, counters))
        self._factory = HttpServer(self.clock, self.api, stock=stock).factory()

    def send(self, method, path, *headers, body=None, address=None):
        forwarded = [f"X-Forwarded-For: {address}"] if address else []
        return Exchange(self._factory).send(message(method, path, *headers, *forwarded, body=body))

    def post(self, path, body, *headers, address=None):
        return self.send("POST", path, *headers, body=body, address=address)

    def text(self, path):
        return self.send("GET", path).response.body.decode()

    def metrics(self):
        return figures(self.text("/metrics"))
