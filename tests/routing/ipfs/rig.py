"""A router in this process, on a fake clock and any database, behind StubTreq."""

import json
from dataclasses import dataclass
from queue import SimpleQueue

import pytest
from treq.testing import StubTreq
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.python.failure import Failure
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from daemonkit.fetch import Reply, fetch
from daemonkit.storage import MemoryDatabase, open_database
from routing.ipfs import RoutingClient
from routing.ipfs.api import RoutingApi
from routing.ipfs.metrics import Metrics
from routing.ipfs.multiaddr import Reach
from routing.ipfs.ratelimit import RateLimiter
from routing.ipfs.router import Router
from routing.ipfs.schema import SCHEMA
from routing.ipfs.store import Store
from routing.ipfs.upstreams import Upstreams
from routing.ipfs.writer import Caps
from tests.routing.ipfs.samples import CID, IPNS, NDJSON, NOW, signed

TOKEN = "write-secret"
WITH_TOKEN = {"authorization": f"Bearer {TOKEN}"}


class ThreadedClock(Clock):
    """Also takes what a database's threads send to the reactor, for the test to run when it waits."""

    def __init__(self):
        super().__init__()
        self.from_threads = SimpleQueue()
        self.advance(NOW)

    def callWhenRunning(self, call):
        call()

    def callFromThread(self, call, *arguments, **keywords):
        self.from_threads.put(lambda: call(*arguments, **keywords))


@dataclass(frozen=True)
class Answer(Reply):
    def json(self):
        return json.loads(self.body)

    def lines(self):
        return [json.loads(line) for line in self.body.splitlines()]


class Network(StubTreq):
    """Other routers, whose requests wait in ``asked`` for the test to answer them."""

    def __init__(self, *hosts):
        self.roots = [f"http://{host}/routing/v1" for host in hosts]
        self.asked = []
        resource = Resource()
        resource.isLeaf, resource.render = True, lambda request: self.asked.append(request) or NOT_DONE_YET
        super().__init__(resource)

    def send(self, index, *records):
        """The next lines of a stream."""
        self.asked[index].setHeader("content-type", NDJSON)
        self.asked[index].write(b"".join(json.dumps(record).encode() + b"\n" for record in records))
        self.flush()

    def answer(self, index, body=b"", status=200, **headers):
        request = self.asked[index]
        request.setResponseCode(status)
        for name, value in headers.items():
            request.setHeader(name.replace("_", "-"), value)
        request.write(body if isinstance(body, bytes) else json.dumps(body).encode())
        request.finish()
        self.flush()


class Rig:
    """``location`` is a folder or a PostgreSQL URL. Without one, the database is in memory."""

    def __init__(self, location=None, **options):
        self.clock = ThreadedClock()
        self.database = open_database(self.clock, SCHEMA, location) if location else MemoryDatabase(SCHEMA)
        self.database.startService()
        self.start(**options)

    def start(self, *, caps=None, reach=Reach.PRIVATE, rate=None, network=None, **api_options):
        """Also restarts, on the same database. ``network`` is a `Network` of upstreams."""
        clock, metrics, self._network = self.clock, Metrics(), network
        upstreams = network and Upstreams(clock, network, network.roots, reach, metrics.upstream)
        store = Store(self.database, caps or Caps())
        self.router = Router(clock, store, metrics, least_reach=reach, upstreams=upstreams)
        self.api = RoutingApi(self.router, limiter=rate and RateLimiter(clock, rate), **api_options)
        self.api.write_token = TOKEN
        self.http = StubTreq(self.api.resource())
        self.client = RoutingClient(clock, "http://router", http=self.http)

    def pump(self, seconds=0):
        self.clock.advance(seconds)
        if self._network:
            self._network.flush()
        self.http.flush()

    def wait(self, pending):
        """The result of a Deferred or coroutine, for which no time passes on the clock."""
        outcomes = []
        (pending if isinstance(pending, Deferred) else Deferred.fromCoroutine(pending)).addBoth(
            outcomes.append
        )
        self.pump()
        while not outcomes:
            assert not isinstance(self.database, MemoryDatabase), "there is no result yet"
            self.clock.from_threads.get(timeout=60)()
            self.pump()
        if isinstance(outcomes[0], Failure):
            outcomes[0].raiseException()
        return outcomes[0]

    def failure(self, pending, kind, message=None):
        with pytest.raises(kind, match=message) as caught:
            self.wait(pending)
        return caught.value

    def begin(self, method, path, body=None, headers=None):
        """A ``path`` with no first slash is under /routing/v1/."""
        url = "http://router" + (path if path.startswith("/") else f"/routing/v1/{path}")
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        reply = fetch(self.http, self.clock, method, url, body=data, headers=headers, max_bytes=2**24)
        return reply.addCallback(lambda reply: Answer(reply.status, reply.headers, reply.body))

    def request(self, method, path, body=None, headers=None):
        return self.wait(self.begin(method, path, body, headers))

    def get(self, path, **headers):
        return self.request("GET", path, headers={name.replace("_", "-"): headers[name] for name in headers})

    def write(self, *records, keys=None, headers=None):
        return self.request("PUT", "providers", {"Keys": keys, "Providers": records}, headers)

    def signed(self, key, form="draft", **fields):
        return signed(key, self.clock.seconds(), form, **fields)

    def announce(self, *keys, **fields):
        reply = self.write(*(self.signed(key, **fields) for key in keys))
        assert reply.status == 200, reply.body

    def providers(self, query="", cid=CID):
        return self.get(f"providers/{cid}?{query}").json()["Providers"]

    def streamed(self, query="", cid=CID):
        return self.get(f"providers/{cid}?{query}", accept=NDJSON).lines()

    def pages(self, query=""):
        """Each page is asked for only when the one before has been taken."""
        token = ""
        while token is not None:
            page = self.get(f"providers/{CID}?{query}&pageToken={token}").json()
            token = page.get("NextPageToken")
            yield page["Providers"]

    def peers(self, peer_id, query=""):
        return self.get(f"peers/{peer_id}?{query}").json()["Peers"]

    def publish(self, name, record):
        return self.request("PUT", f"ipns/{name}", record, {"content-type": IPNS})

    def tidy(self):
        self.wait(self.router.tidy())

    def rows(self):
        """How many each table has."""
        counts = ", ".join(f"(SELECT count(*) FROM {table})" for table in ("providers", "records", "names"))
        return self.wait(self.database.lookup(f"SELECT {counts}"))[0]

    def metric(self, name, **labels):
        return self.api.registry.get_sample_value(f"delegated_routing_{name}", labels)
