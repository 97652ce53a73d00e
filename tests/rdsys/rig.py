"""The whole backend in memory, on a clock that the test moves. Only its files are real."""

import json

from treq.testing import StubTreq
from twisted.internet.defer import Deferred, execute, fail, maybeDeferred
from twisted.internet.task import Clock
from twisted.python.failure import Failure

from daemonkit.fetch import FetchError, read_body, stream_body
from daemonkit.storage import MemoryDatabase, StorageUnavailable
from rdsys.api import BackendApi
from rdsys.authority.watcher import POLL_SECONDS
from rdsys.backend import Backend
from rdsys.config import read_backend_config
from rdsys.configfiles import ConfigFiles
from rdsys.go_state import read_go_state
from rdsys.scheduling import Scheduler
from rdsys.store import SCHEMA
from rdsys.testers import TesterError, Verdict
from tests.rdsys.samples import TOKENS, TYPES, files_in, numbers, write_authority, write_config
from tests.support.daemons import Response

START = 1_800_000_000


def result_of(deferred):
    outcomes = []
    deferred.addBoth(outcomes.append)
    (outcome,) = outcomes
    if isinstance(outcome, Failure):
        outcome.raiseException()
    return outcome


def bearer(name):
    return {"authorization": f"Bearer {TOKENS.get(name, f'{name}-secret')}"}


def asking(origin, types=TYPES):
    return {"request_origin": origin, "resource_types": types}


class Database(MemoryDatabase):
    readable = True

    def __init__(self):
        super().__init__(SCHEMA)
        # Or each run would draw other pools.
        self.connection.execute("INSERT INTO settings VALUES ('hash_key', ?)", ["5e" * 32])

    def write(self, work, notify=None):
        return super().write(work) if self.available else fail(StorageUnavailable("a test says so"))

    def read(self, work):
        return super().read(work) if self.readable else fail(StorageUnavailable("a test says so"))


class StubTester:
    """A line passes, unless ``verdicts`` has other fields for it, or None for no verdict."""

    def __init__(self, clock):
        self.clock, self.verdicts, self.batches, self.away = clock, {}, [], False

    def test(self, lines):
        self.batches.append(list(lines))
        if self.away:
            return fail(TesterError("it is away"))
        judged = {line: self.verdicts.get(line, {}) for line in lines}
        usual = {"functional": True, "tested_at": self.clock.seconds()}
        return execute(
            lambda: {line: Verdict(**usual | each) for line, each in judged.items() if each is not None}
        )


class Unpaced:
    """In place of the pacer, which would wait for the clock to be moved."""

    async def admit(self, size):
        pass


class OpenStream:
    def __init__(self, rig, response):
        self._rig, self._data = rig, bytearray()
        self.headers, self.ended = response.headers, False
        self._reading = stream_body(response, self._data.extend)
        self._reading.addErrback(lambda failure: failure.trap(FetchError))
        self._reading.addCallback(lambda _: setattr(self, "ended", True))

    def take_bytes(self):
        self._rig.http.flush()
        data = bytes(self._data)
        self._data.clear()
        return data

    def take(self):
        """The diffs that have come since the last call."""
        *diffs, rest = self.take_bytes().split(b"\r")
        assert rest == b""
        return [json.loads(diff) for diff in diffs]

    def news(self):
        """Each diff, as the numbers of the bridges in each of its sections."""
        return [
            {
                section: numbers(each for listed in diff[section].values() for each in listed)
                for section in ("new", "changed", "gone")
                if diff[section]
            }
            for diff in self.take()
        ]


class Rig:
    def __init__(self, folder):
        self.folder, self.clock, self.database = folder, Clock(), Database()
        self.clock.advance(START)
        self.keys = files_in(folder)

    def _config(self, keys):
        self.keys |= keys
        return read_backend_config(ConfigFiles([write_config(self.folder / "config.json", **self.keys)]))

    def start(self, bridges=None, *, load=True, **keys):
        """Also restarts, on the same database."""
        if bridges is not None:
            write_authority(self.folder, bridges)
        config = self._config(keys)
        self.backend = Backend(self.clock, config, self.database, execute, read_go_state(config, print))
        self.backend.pacer = Unpaced()
        self.schedulers = {measure: Scheduler(self.backend, measure) for measure in ("reach", "bandwidth")}
        self.api = BackendApi.at_paths(config.paths)(self.backend, list(self.schedulers.values()))
        self.http = StubTreq(self.api.resource())
        if load:
            self.wait(0)
        return self

    def reload(self, bridges=None, **keys):
        if bridges is not None:
            write_authority(self.folder, bridges)
        result_of(self.backend.reload(self._config(keys)))

    def tester(self, measure="reach"):
        tester = StubTester(self.clock)
        self.reload(**{"bridgestrap_endpoint" if measure == "reach" else "onbasca_endpoint": "http://stub"})
        self.schedulers[measure].use(tester)
        return tester

    def wait(self, seconds):
        """Runs the periodic jobs on time for up to ten seconds, and once after a longer wait."""
        steps = [POLL_SECONDS] * int(seconds / POLL_SECONDS) if 0 < seconds <= 10 else [seconds]
        for step in steps:
            self.clock.advance(step)
            for job in (
                self.backend.watch_files,
                self.backend.tick,
                *(s.run for s in self.schedulers.values()),
            ):
                result_of(maybeDeferred(job))

    def _open(self, method, path, body, headers):
        data = json.dumps(body).encode() if isinstance(body, dict | list) else body
        return self.http.request(method, f"http://backend{path}", data=data, headers=headers, unbuffered=True)

    def begin(self, method, path, body=None, headers=None):
        async def exchange():
            response = await self._open(method, path, body, headers)
            named = {
                name.decode().lower(): values[-1].decode()
                for name, values in response.headers.getAllRawHeaders()
            }
            return Response(response.code, named, await read_body(response, 2**28))

        return Deferred.fromCoroutine(exchange())

    def finish(self, exchange):
        self.http.flush()
        return result_of(exchange)

    def request(self, *arguments, **named):
        return self.finish(self.begin(*arguments, **named))

    def get(self, origin="https", types=TYPES, *, token=None, deployed=False):
        headers = bearer(token or origin) | ({"token": "again"} if deployed else {})
        reply = self.request("GET", "/resources", asking(origin, types), headers)
        assert reply.status == 200, reply.body
        return reply.json()

    def pool(self, origin="https", **named):
        return numbers(each for each in self.get(origin, **named) if each["type"] != "tblink")

    def post(self, token, *resources):
        return self.request("POST", "/resources", list(resources), bearer(token))

    def stream(self, origin="https", types=TYPES, headers=None, *, synchronized=True):
        opening = self._open(
            "GET", "/resource-stream", asking(origin, types), bearer(origin) | (headers or {})
        )
        stream = OpenStream(self, self.finish(opening))
        if synchronized:
            assert len(stream.take()) == 1
        return stream

    def status(self, asked_for):
        return self.request("GET", f"/status?id={asked_for}").body.decode()

    def health(self):
        return self.request("GET", "/healthz").json()

    def metric(self, name, **labels):
        return self.api.registry.get_sample_value(f"rdsys_backend_{name}", labels)
