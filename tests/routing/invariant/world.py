"""A broker on a fake clock, among servers that exist only in memory."""

import json

from treq.testing import StubTreq
from twisted.internet.defer import Deferred, fail
from twisted.internet.error import ConnectionRefusedError
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase
from twisted.web.static import Data

from daemonkit.dialing import ForbiddenAddress
from daemonkit.fetch import fetch
from daemonkit.storage import MemoryDatabase
from routing.invariant import BrokerClient
from routing.invariant.api import BrokerApi
from routing.invariant.broker import Broker
from routing.invariant.probing import Prober
from routing.invariant.store import SCHEMA

ALICE, BOB = "a1" * 32, "b2" * 32
HOME, AWAY, INSIDE = "http://home.example", "http://away.example", "http://db.internal"
STALLS = object()
REMOTE = {"x-forwarded-for": "192.0.2.1"}


class Network:
    """``servers`` maps a base URL to the body of its /id/, to a resource, an error, or STALLS."""

    def __init__(self, servers, asked, *, reaches_inside):
        self._servers, self._asked, self._reaches_inside = servers, asked, reaches_inside

    def request(self, method, url, **options):
        url = str(url)
        if ".internal" in url and not self._reaches_inside:
            return fail(ForbiddenAddress())
        assert url.endswith("/id/")
        self._asked.append(url.removesuffix("/id/"))
        server = self._servers.get(self._asked[-1])
        if server is None:
            return fail(ConnectionRefusedError())
        if isinstance(server, Exception):
            return fail(server)
        if server is STALLS:
            return Deferred()
        if isinstance(server, Deferred):
            return server.addCallback(lambda body: _answer(body, url, options))
        return _answer(server, url, options)


def _answer(server, url, options):
    resource = Data(server.encode(), "text/plain") if isinstance(server, str) else server
    resource.isLeaf = True
    return StubTreq(resource).get(url, **options)


class BrokerCase(SynchronousTestCase):
    def setUp(self):
        self.clock = Clock()
        self.clock.advance(1_800_000_000)
        self.servers, self.asked = {HOME: ALICE}, []
        self.database = MemoryDatabase(SCHEMA)
        self.broker = None
        self.start()

    def start(self, *, register_token=None, trusted_hops=0, **options):
        """Also restarts, on the same database."""
        if self.broker:
            self.broker.stopService()
        networks = [Network(self.servers, self.asked, reaches_inside=inside) for inside in (False, True)]
        self.broker = Broker(self.clock, self.database, Prober(self.clock, *networks), **options)
        self.broker.startService()
        self.api = BrokerApi(self.broker, register_token=register_token, trusted_hops=trusted_hops)
        self.http = StubTreq(self.api.resource())
        self.client = BrokerClient(self.clock, "http://broker/", http=self.http, token=register_token)

    def begin(self, method, path, body=None, headers=None):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        url = f"http://broker{path}"
        return fetch(self.http, self.clock, method, url, body=data, headers=headers, timeout=100)

    def result(self, pending):
        pending = pending if isinstance(pending, Deferred) else Deferred.fromCoroutine(pending)
        self.http.flush()
        return self.successResultOf(pending)

    def get(self, path, accept=None):
        return self.result(self.begin("GET", path, headers=accept and {"accept": accept}))

    def begin_registering(self, url=HOME, headers=None, **fields):
        body = {"id": ALICE, "urls" if isinstance(url, list) else "url": url, **fields}
        return self.begin("POST", "/broker/register/", body, headers)

    def register(self, url=HOME, headers=None, **fields):
        return self.result(self.begin_registering(url, headers, **fields))

    def locate(self, server_id=ALICE):
        return self.result(self.client.locate(server_id))

    def wait(self, seconds, step=1):
        self.clock.pump([step] * round(seconds / step))
