"""The distributor's client, against our backend and against a scripted one."""

import json
from itertools import pairwise

import pytest
from treq.testing import StubTreq
from twisted.internet.task import Clock
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from daemonkit.fetch import FetchError
from rdsys import client
from rdsys.client import BackendClient, BackendError, Bridge, Link
from tests.rdsys.rig import result_of
from tests.rdsys.samples import TOKENS, TYPES, Sample, fingerprint, posted

DIALECTS = ["documented", "deployed"]


class ScriptedBackend(Resource):
    """Like the Go backend, it names no dialect."""

    isLeaf = True

    def __init__(self):
        super().__init__()
        self.clock, self.http = Clock(), StubTreq(self)
        self.times, self.changes, self.status = [], [], 200

    def follow(self, dialect="documented"):
        following = BackendClient(self.clock, "http://backend", "secret", http=self.http, dialect=dialect)
        self.live = following.follow("https", ["obfs4"], self.changes.append)
        self.live.startService()
        self.clock.advance(0)
        return self.live

    def render_GET(self, request):
        self.times.append(self.clock.seconds())
        self.request = request
        request.setResponseCode(self.status)
        return NOT_DONE_YET if self.status == 200 else b"no"

    def write(self, data):
        self.request.write(data)
        self.http.flush()

    def send(self, full_update=True, **sections):
        diff = {name: {"obfs4": list(map(posted, listed))} for name, listed in sections.items()}
        self.write(json.dumps(diff | {"full_update": full_update}).encode() + b"\r")

    def hang_up(self):
        self.request.finish()
        self.http.flush()

    def next_timer(self):
        self.clock.advance(
            min(call.getTime() for call in self.clock.getDelayedCalls()) - self.clock.seconds()
        )
        self.http.flush()


@pytest.fixture
def backend(log):
    backend = ScriptedBackend()
    yield backend
    backend.live.stopService()
    assert backend.clock.getDelayedCalls() == []


def held(resources):
    return sorted(int(each.fingerprint[2:], 16) for each in resources)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_get_and_post(rig, dialect):
    def client_of(name):
        return BackendClient(rig.clock, "http://backend/", TOKENS[name], http=rig.http, dialect=dialect)

    rig.start([Sample(0)])
    link = Link("https://mirror.example/", "linux64", custom_oid=7)
    bridge = Bridge("vanilla", "2001:db8::1", 1, fingerprint(1), or_addresses=(("192.0.2.1", 2),))
    rig.finish(client_of("gettor").post([link]))
    rig.finish(client_of("https").post([bridge]))
    listed, *others = rig.finish(client_of("https").get("https", TYPES))
    assert (listed.line, others) == (Sample(0).line, [link, bridge])
    with pytest.raises(BackendError, match=r"403.*may not read") as refusal:
        rig.finish(client_of("https").get("moat", TYPES))
    assert refusal.value.status == 403


@pytest.mark.parametrize(("ours", "theirs"), [DIALECTS, DIALECTS[::-1]])
def test_the_dialect_that_the_backend_names_is_the_one_read(rig, ours, theirs):
    rig.start([Sample(0)], dialects={"https": theirs})
    live = BackendClient(rig.clock, "http://backend", TOKENS["https"], http=rig.http, dialect=ours).follow(
        "https", TYPES
    )
    live.startService()
    rig.wait(0)
    rig.post("https", posted(1))
    assert held(live) == [0, 1]
    live.stopService()
    rig.http.flush()
    assert rig.metric("streams") == 0


def test_a_documented_first_burst_counts_only_once_it_is_whole(backend):
    live = backend.follow()
    connected = live.when_connected()
    backend.send(False, new=[1, 2])
    assert (held(live), connected.called) == ([], False)
    backend.send(True, new=[3], gone=[1])
    assert (held(live), result_of(connected)) == ([2, 3], None)
    backend.send(True, new=[4])
    assert held(live) == [2, 3, 4]


def test_a_deployed_full_update_replaces_the_set(backend):
    live = backend.follow("deployed")
    assert backend.request.getHeader("token") == "secret"
    backend.send(True, new=[1])
    backend.send(False, new=[2])
    assert held(live) == [1, 2]
    backend.send(True, new=[3])
    assert held(live) == [3]


def test_the_set_is_kept_while_away_and_only_real_differences_are_told(backend):
    live = backend.follow()
    backend.send(new=[1, 2])
    backend.write(b'{"gone": {"obfs4": [')
    backend.hang_up()
    assert (held(live), live.connected) == ([1, 2], False)
    backend.next_timer()
    backend.send(new=[2, 3])
    assert (held(live), live.connected) == ([2, 3], True)
    assert [(held(each.new), held(each.changed), held(each.gone)) for each in backend.changes] == [
        ([1, 2], [], []),
        ([3], [], [1]),
    ]


def test_diffs_may_be_split_anywhere_and_an_unreadable_resource_costs_only_itself(backend):
    live = backend.follow()
    diff = {"new": {"obfs4": [posted(1), posted(2, port="x")], "obfs3": None}, "full_update": True}
    for byte in b"\n" + json.dumps(diff, indent=1).encode() + b"\r\n":
        backend.write(bytes([byte]))
    assert held(live) == [1]


def test_retries_back_off_with_jitter_and_start_over_after_a_good_connection(backend, log):
    backend.status = 401
    backend.follow()
    backend.http.flush()
    for _ in range(12):
        backend.next_timer()
    waits = [later - earlier for earlier, later in pairwise(backend.times)]
    for wait, longest in zip(waits, [0.5, 1, 2, 4, 8, 16, *[30] * 6], strict=True):
        assert longest / 2 <= wait <= longest
    assert len({round(wait, 6) for wait in waits[6:]}) > 1
    assert "the backend answered 401" in log[0] and "secret" not in "".join(log)

    backend.status = 200
    backend.next_timer()
    for lasted, (least, most) in ((0, (15, 30)), (31, (0.25, 0.5))):
        backend.send(new=[1])
        backend.clock.advance(lasted)
        backend.hang_up()
        ended = backend.clock.seconds()
        backend.next_timer()
        assert least <= backend.times[-1] - ended <= most


@pytest.mark.parametrize(("heartbeat", "patience"), [(True, 60), (False, 3600)])
def test_a_silent_backend_is_left(backend, heartbeat, patience):
    live = backend.follow()
    if heartbeat:
        backend.request.setHeader("rdsys-heartbeat", "20")
    backend.send(new=[1])
    backend.clock.advance(patience - 1)
    backend.write(b"\n")
    backend.clock.advance(patience - 1)
    assert live.connected
    backend.clock.advance(1)
    assert (live.connected, held(live)) == (False, [1])


@pytest.mark.parametrize(("data", "cause"), [(b"<html>\r", "malformed"), (b"[" * 2000, "larger than")])
def test_a_stream_that_makes_no_sense_is_dropped_and_the_set_kept(backend, log, monkeypatch, data, cause):
    monkeypatch.setattr(client, "MAX_REPLY_BYTES", 1000)
    live = backend.follow()
    backend.send(new=[1])
    backend.write(data)
    assert (live.connected, held(live), cause in log[-1]) == (False, [1], True)


def test_a_reply_that_is_no_pool_is_an_error_and_not_an_empty_list(backend):
    backend.follow()
    asked = BackendClient(backend.clock, "http://backend", "secret", http=backend.http).get("https", [])
    backend.write(b'{"error": "no"}')
    backend.hang_up()
    with pytest.raises(FetchError, match="malformed"):
        result_of(asked)
