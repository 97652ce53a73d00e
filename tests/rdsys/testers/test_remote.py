import contextlib
import json

from hypothesis import given, settings
from hypothesis import strategies as st
from treq.testing import StubTreq
from twisted.internet.defer import CancelledError
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET
from zope.interface.verify import verifyObject

from rdsys.testers import ITester, TesterError, Verdict
from rdsys.testers.remote import DEADLINE_SECONDS, RemoteTester, parse_verdicts

NOW = 1_700_000_000
GOOD = f"obfs4 192.0.2.1:443 {'A' * 40} cert=c2VjcmV0 iat-mode=0"
BAD = f"[2001:db8::1]:9001 {'B' * 40}"


class Service(Resource):
    isLeaf = True
    status, reply = 200, None

    def render_GET(self, request):
        self.asked = (request.getHeader("authorization"), json.load(request.content))
        request.setResponseCode(self.status)
        if self.reply is None:
            return NOT_DONE_YET
        return self.reply if isinstance(self.reply, bytes) else json.dumps(self.reply).encode()


class RemoteTesterTests(SynchronousTestCase):
    def setUp(self):
        self.clock, self.service = Clock(), Service()
        self.clock.advance(NOW)
        self.tester = RemoteTester(StubTreq(self.service), self.clock, "http://tester/bridge-state", "token")

    def verdicts(self, results):
        self.service.reply = {"bridge_results": results, "time": 3.2}
        return self.successResultOf(self.tester.test([GOOD, BAD]))

    def outage(self):
        return str(self.failureResultOf(self.tester.test([GOOD]), TesterError).value)

    def test_request_and_verdicts(self):
        verifyObject(ITester, self.tester)
        verdicts = self.verdicts(
            {
                GOOD: {
                    "functional": True,
                    "last_tested": "2023-11-14T23:13:19.000000001+01:00",
                    "ratio": 1.5,
                },
                BAD: {"functional": False, "last_tested": "2023-11-14T22:13:00Z", "error": "timed out"},
            }
        )
        self.assertEqual(self.service.asked, ("Bearer token", {"bridge_lines": [GOOD, BAD]}))
        self.assertEqual(
            verdicts, {GOOD: Verdict(True, NOW - 1, 1.5), BAD: Verdict(False, NOW - 20, None, "timed out")}
        )

    def test_an_unset_future_or_unreadable_time_is_now(self):
        for written in (None, "0001-01-01T00:00:00Z", "2999-01-01T00:00:00Z", "yesterday"):
            verdict = self.verdicts({GOOD: {"functional": True, "last_tested": written}})[GOOD]
            self.assertEqual(verdict.tested_at, NOW)

    def test_a_malformed_or_unasked_result_costs_only_itself(self):
        verdicts = self.verdicts(
            {GOOD: {"functional": True}, BAD: {"functional": 7}, "x": {"functional": True}}
        )
        self.assertEqual(list(verdicts), [GOOD])

    def test_messages_lose_the_bridge_line(self):
        verdict = self.verdicts({GOOD: {"functional": False, "error": f"cannot reach {GOOD}\nat {BAD}"}})[
            GOOD
        ]
        self.assertEqual(verdict.error, "cannot reach obfs4 … at …")
        self.service.reply = {
            "error": f"tor choked on {BAD}",
            "bridge_results": {GOOD: {"functional": False}},
        }
        self.assertEqual(self.outage(), "it reports: tor choked on …")

    def test_an_outage_is_no_verdict(self):
        for self.service.status, self.service.reply, cause in [
            (401, b"{}", "status 401"),
            (200, b"<html>", "not the expected JSON"),
            (200, b"{}", "no bridge_results"),
            (200, b" " * (2**20 + 1), "larger than the limit"),
        ]:
            self.assertIn(cause, self.outage())

    def test_silence_ends_at_the_deadline(self):
        testing = self.tester.test([GOOD])
        self.clock.advance(DEADLINE_SECONDS)
        self.failureResultOf(testing, TesterError)

    def test_cancelling_leaves_no_timer(self):
        testing = self.tester.test([GOOD])
        testing.cancel()
        self.failureResultOf(testing, CancelledError)
        self.assertEqual(self.clock.getDelayedCalls(), [])


_SCALARS = st.none() | st.booleans() | st.floats() | st.text() | st.datetimes().map(lambda at: at.isoformat())


@settings(derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(["last_tested", "ratio", "error"]), _SCALARS), st.binary())
def test_any_reply_gives_sound_verdicts_or_an_outage(result, noise):
    for body in (json.dumps({"bridge_results": {GOOD: {"functional": True, **result}}}).encode(), noise):
        with contextlib.suppress(TesterError):
            for verdict in parse_verdicts(body, [GOOD], NOW).values():
                assert 0 < verdict.tested_at <= NOW
                assert (verdict.error or "").isprintable()
