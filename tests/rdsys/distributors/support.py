"""A backend's stream in memory, and made-up bridges to send on it."""

import html
import json
import re
import tempfile
from pathlib import Path

from treq.testing import StubTreq
from twisted.internet.defer import maybeDeferred
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from rdsys import resources
from rdsys.distributors.cache import Cache
from rdsys.distributors.pool import Pool, PoolSettings, Source
from rdsys.distributors.rotation import Bridge, Schedule
from rdsys.messages import encode_resources

SOURCE = Source("http://backend", "/resource-stream", "token", "settings", ("obfs4", "vanilla"))
SETTINGS = PoolSettings(SOURCE, b"k" * 32, Schedule(num_bridges_per_request=2, num_periods=1))


def obfs4(number, address=None, arguments="cert=c2VjcmV0+/ iat-mode=0", **fields):
    return resources.Bridge(
        "obfs4", address or f"192.0.2.{number}", 443, f"{number:040X}", arguments, **fields
    )


def vanilla(number, **fields):
    return resources.Bridge("vanilla", f"192.0.2.{number}", 9001, f"{number:040X}", **fields)


class Backend(Resource):
    isLeaf = True

    def __init__(self):
        super().__init__()
        self.http = StubTreq(self)
        self.streams = []

    def render_GET(self, request):
        self.asked = (request.getHeader("authorization"), json.load(request.content))
        self.streams.append(request)
        return NOT_DONE_YET

    def send(self, **sections):
        diff = {"full_update": True}
        for name, listed in sections.items():
            for resource in json.loads(encode_resources(listed, "documented")):
                diff.setdefault(name, {}).setdefault(resource["type"], []).append(resource)
        self.streams[-1].write(json.dumps(diff).encode() + b"\r")
        self.http.flush()

    def hang_up(self):
        self.streams[-1].finish()
        self.http.flush()


class PoolTestCase(SynchronousTestCase):
    def setUp(self):
        self.clock, self.backend = Clock(), Backend()
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.folder = Path(scratch.name)

    def cache(self, name, kind):
        return Cache(self.folder / name, kind, in_thread=maybeDeferred)

    def start_pool(self, settings=SETTINGS):
        pool = Pool(self.clock, self.backend.http, self.cache("pool.json", list[Bridge]), settings)
        pool.startService()
        self.addCleanup(pool.stopService)
        self.clock.advance(0)
        return pool


def lines_on(page):
    return [html.unescape(line) for line in re.findall(r"<div>(.*)</div>", page)]
