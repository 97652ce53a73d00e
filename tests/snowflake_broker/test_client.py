import pytest
from treq.testing import StubTreq
from twisted.web.resource import Resource

from daemonkit.fetch import FetchTimeout
from snowflake_broker.client import (
    AnswerTimeout,
    BrokerClient,
    BrokerError,
    Description,
    NoProxies,
    PollResult,
)
from tests.snowflake_broker.memory import MemoryBroker
from tests.snowflake_broker.support import BOTH_BRIDGES, SECOND_BRIDGE

OFFER, ANSWER = Description("offer", "v=0 é\r\n"), Description("answer", "v=0 " + "x" * 40_000)
BOTH_ROUTES = pytest.mark.parametrize("by_amp", [False, True], ids=["post", "amp"])


class Scene:
    def __init__(self, resource=None, timeout=30, **rules):
        self.broker = MemoryBroker(**rules)
        self.http = StubTreq(resource or self.broker.api.resource())
        self.client = BrokerClient(self.broker.clock, "http://broker/", http=self.http, timeout=timeout)

    def result(self, call, *waits):
        """What the call has given, or its exception, after these seconds have passed."""
        for seconds in (0, *waits):
            self.broker.clock.advance(seconds)
            self.http.flush()
        results = []
        call.addCallbacks(results.append, lambda failure: results.append(failure.value))
        (result,) = results
        return result


@BOTH_ROUTES
def test_both_roles(by_amp):
    scene = Scene()
    scene.broker.logic.use_bridges(BOTH_BRIDGES)
    poll = scene.client.poll(nat="restricted", relay_pattern="example$")
    offer = scene.client.offer(OFFER, nat="open", fingerprint=SECOND_BRIDGE.fingerprint, by_amp=by_amp)
    match = scene.result(poll)
    assert match == PollResult(match.sid, "client match", OFFER, "open", SECOND_BRIDGE.url)
    assert [scene.result(scene.client.answer(match.sid, ANSWER)) for _ in range(2)] == [True, False]
    assert scene.result(offer) == ANSWER
    assert scene.broker.metrics()["client-ampcache-count"] == ("8" if by_amp else "0")


@BOTH_ROUTES
def test_each_refusal_of_an_offer_has_its_exception(by_amp):
    scene = Scene()
    assert type(scene.result(scene.client.offer(OFFER, by_amp=by_amp))) is NoProxies
    unlisted = scene.result(scene.client.offer(OFFER, fingerprint="AB" * 20, by_amp=by_amp))
    assert type(unlisted) is BrokerError and "fingerprint" in str(unlisted)
    scene.client.poll()
    assert type(scene.result(scene.client.offer(OFFER, by_amp=by_amp), 2.5, 2.5)) is AnswerTimeout


def test_polls_that_bring_no_client():
    scene = Scene(allowed_relay_pattern="torproject.net$")
    scene.broker.logic.use_poll_intervals({"open": 0, "moderate": 0, "strict": 25_000})
    assert scene.result(scene.client.poll(sid="a"), 10) == PollResult("a", "no match", next_poll=25)
    assert scene.result(scene.client.poll(sid="b")) == PollResult("b", "polled too soon", next_poll=15)
    assert "incorrect relay pattern" in str(scene.result(scene.client.poll(relay_pattern="example$")))
    assert "replied 400" in str(scene.result(scene.client.poll(nat="symmetric")))


def test_the_timeout_hangs_up():
    scene = Scene(timeout=3)
    assert type(scene.result(scene.client.poll(), 3)) is FetchTimeout
    assert list(scene.broker.logic.waiting_proxies()) == []


@pytest.mark.parametrize("body", [b"<html>", b"[]", b'{"Status": "client match", "answer": "x"}', b"\xff"])
def test_nonsense_from_the_broker_is_a_broker_error(body):
    class Nonsense(Resource):
        isLeaf = True

        def render(self, request):
            return body

    scene = Scene(Nonsense())
    client = scene.client
    for call in (client.poll(), client.offer(OFFER), client.offer(OFFER, by_amp=True)):
        assert type(scene.result(call)) is BrokerError
    assert type(scene.result(client.answer("sid", ANSWER))) is BrokerError
