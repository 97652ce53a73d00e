"""Messages for tests, a broker in memory, and blocking peers for a broker in another process."""

import json
from concurrent.futures import Future
from threading import Thread

from treq.testing import StubTreq
from twisted.internet.task import Clock

from daemonkit.fetch import fetch
from daemonkit.geoip import GeoIP
from daemonkit.storage import MemoryDatabase
from snowflake_broker.api import BrokerApi
from snowflake_broker.bridges import DEFAULT_BRIDGE, Bridge, BridgeList
from snowflake_broker.broker import Broker, Rules
from snowflake_broker.metrics.archive import SCHEMA, Archive
from snowflake_broker.metrics.counters import Counters
from snowflake_broker.metrics.intervals import Intervals
from snowflake_broker.metrics.reports import BrokerCollector
from snowflake_broker.metrics.tally import Tally
from snowflake_broker.store import LocalStore
from tests.support.daemons import request, wait_for

SECOND_BRIDGE = Bridge.at("wss://02.bridge.example/", "8838024498816A039FCBBAB14E6F40A0843051FA")
BOTH_BRIDGES = BridgeList([DEFAULT_BRIDGE, SECOND_BRIDGE])
NO_PROXIES = {"error": "no snowflake proxies currently available"}
TIMED_OUT = {"error": "timed out waiting for answer!"}
NO_MATCH = {"Status": "no match"}
SUCCESS = {"Status": "success"}
CLIENT_GONE = {"Status": "client gone"}


def description(kind, sdp):
    return json.dumps({"type": kind, "sdp": sdp})


def sdp_of(text):
    return json.loads(text)["sdp"]


def poll_body(sid, **fields):
    usual = {"Sid": sid, "Version": "1.3", "Type": "standalone", "NAT": "unrestricted"}
    return json.dumps(usual | fields).encode()


def offer_body(sdp="v=0 offer", **fields):
    return b"1.0\n" + json.dumps({"offer": description("offer", sdp), "nat": "restricted"} | fields).encode()


def answer_body(sid, sdp="v=0 answer"):
    return json.dumps({"Sid": sid, "Version": "1.3", "Answer": description("answer", sdp)}).encode()


def figures(document):
    """The lines of a metrics document, by their first word."""
    return dict(line.split(" ", 1) for line in document.splitlines())


class MemoryBroker:
    """A whole broker on a Clock, behind StubTreq. It takes addresses from X-Forwarded-For."""

    def __init__(self, *, geoip=None, clock=None, database=None, log=None, **rules):
        self.clock = clock or Clock()
        self.database = database or MemoryDatabase(SCHEMA)
        self.counters = Counters(geoip or GeoIP(), Tally(0))
        self.broker = Broker(self.clock, LocalStore(), self.counters, Rules(**rules), self.clock.seconds)
        self.intervals = Intervals(self.clock, self.counters, Archive(self.database), 86400, log)
        self.intervals.startService()
        api = BrokerApi(self.broker, self.intervals, trusted_hops=1)
        api.registry.register(BrokerCollector(self.broker, self.counters))
        self.http = StubTreq(api.resource())

    def send(self, method, path, body=None, *, address=None, headers=None):
        """A list that gets the reply when it comes."""
        headers = (headers or {}) | ({"x-forwarded-for": address} if address else {})
        replies = []
        url = f"http://broker{path}"
        fetch(self.http, Clock(), method, url, body=body, headers=headers).addBoth(replies.append)
        self.http.flush()
        return replies

    def post(self, path, body, **options):
        return self.send("POST", path, body, **options)

    def text(self, path):
        return self.send("GET", path)[0].body.decode()

    def advance(self, seconds):
        self.clock.advance(seconds)
        self.http.flush()


def json_of(replies):
    (reply,) = replies
    assert reply.status == 200, reply
    return json.loads(reply.body)


def in_background(call, *arguments, **options):
    future = Future()

    def run():
        try:
            future.set_result(call(*arguments, **options))
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


def available(daemon):
    return int(daemon.request("GET", "/debug").body.split(b"\n")[0].split()[-1])


def begin_poll(daemon, sid, *, address=None, **fields):
    """Returns once the broker holds the poll."""
    before = available(daemon)
    headers = {"X-Forwarded-For": address} if address else None
    poll = in_background(daemon.request, "POST", "/proxy", poll_body(sid, **fields), headers)
    wait_for(lambda: available(daemon) > before or poll.done(), what="the poll to wait")
    return poll


def rendezvous(polled, offered, answered, sid, *, address=None):
    """One whole exchange, whose three requests may go to three brokers."""
    poll = begin_poll(polled, sid, address=address)
    headers = {"X-Forwarded-For": address} if address else None
    client = in_background(request, "POST", f"{offered.url}/client", offer_body(f"offer of {sid}"), headers)
    assert sdp_of(poll.result().json()["Offer"]) == f"offer of {sid}"
    assert answered.request("POST", "/answer", answer_body(sid, f"answer of {sid}")).json() == SUCCESS
    assert sdp_of(client.result().json()["answer"]) == f"answer of {sid}"


def health(daemon):
    return daemon.request("GET", "/healthz").json()


def metrics(daemon):
    return figures(daemon.request("GET", "/metrics").body.decode())


def await_group(*daemons):
    wait_for(lambda: all(health(daemon)["redis"] == "ok" for daemon in daemons), what="Redis")
