"""The treq client, against the real API and against servers that are not oonid."""

from jsonschema import Draft202012Validator
from treq.testing import StubTreq
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from daemonkit.fetch import FetchError, FetchTimeout
from ooniprobe_ctl.client import OonidClient, OonidError
from tests.ooniprobe_ctl.rig import OONID, OonidTestCase


class Impostor(Resource):
    isLeaf = True

    def __init__(self, status, body):
        super().__init__()
        self._status, self._body = status, body

    def render(self, request):
        request.setResponseCode(self._status)
        return self._body


class ClientTests(OonidTestCase):
    def described(self, method, path, call):
        """The reply to a call, which must be as the OpenAPI document says."""
        document = self.get("/openapi.json")
        reply = self.done(call)
        content = document["paths"][path][method]["responses"]["200"]["content"]
        schema = content["application/json"]["schema"] | {"components": document["components"]}
        Draft202012Validator(schema).validate(reply)
        return reply

    def test_a_deck_from_start_to_deletion(self):
        client, described = self.client, self.described
        self.assertEqual(described("get", "/version", client.version())["versions"], [0])
        self.assertEqual(self.done(client.generate_deck("ir")), "deck-ir")
        self.write_deck("a deck%2F", ["blocked.test", "slow.test"])
        self.assertEqual(
            [deck["id"] for deck in described("get", "/decks", client.decks())], ["a deck%2F", "deck-ir"]
        )
        result_id = described("post", "/decks/{deck_id}/start", client.start_deck("a deck%2F"))["result_id"]
        self.assertEqual(
            described("get", "/decks/{deck_id}", client.deck_progress("a deck%2F"))["percentage"], 50
        )
        (run,) = described("get", "/status", client.status())["runs"]
        self.assertEqual([finding["input"] for finding in run["findings"]], ["http://blocked.test/"])
        self.assertIsNone(self.done(client.stop_deck("a deck%2F")))

        self.assertEqual(described("get", "/results", client.results())[0]["status"], "stopped")
        self.assertEqual(described("get", "/results/{result_id}", client.summary(result_id))["measured"], 1)
        found = described("get", "/results/{result_id}/measurements/{number}", client.evidence(result_id, 0))
        self.assertEqual(found["evidence"], ["It was reset."])
        self.done(client.delete(result_id))
        self.assertEqual(self.done(client.results()), [])

    def test_a_nettest_uploads_only_on_request(self):
        client, described = self.client, self.described
        self.assertEqual(described("get", "/tests", client.tests())[0]["id"], "web_connectivity")
        starting = client.start_test("web_connectivity", {"urllist": ["a.test", "slow.test"]})
        described("post", "/tests/{test_id}/start", starting)
        progress = described("get", "/tests/{test_id}", client.test_progress("web_connectivity"))
        self.assertEqual(progress["current_input"], "http://slow.test/")
        self.done(client.stop_test("web_connectivity"))
        self.done(client.start_test("web_connectivity", {"urllist": ["b.test"]}, collector=True))
        self.assertEqual(self.outside.inputs, ["http://b.test/"])

    def test_measurements_larger_than_a_chunk_arrive_whole(self):
        self.web.keys = {"body": "é\n" * 200_000}
        result_id, received = self.measure("a.test", "b.test", collector=False)["id"], []
        self.done(self.client.measurements(result_id, "web_connectivity", received.append))
        self.assertEqual([each["test_keys"]["body"] for each in received], [self.web.keys["body"]] * 2)

    def test_a_refusal_has_oonids_status_and_words(self):
        self.boot(token="right", trusted_hops=1)
        stranger = OonidClient(self.clock, OONID, http=self.http, token="wrong")
        for call, status, words in (
            (stranger.decks(), 401, "Bearer token"),
            (self.client.stop_test("web_connectivity"), 400, "nettest is not running"),
            (self.client.measurements("none", "web_connectivity", print), 404, "Resource Not Found"),
            (self.client.update_resources(geoip=False), 503, "global.csv"),
        ):
            self.settle()
            error = self.failureResultOf(call, OonidError).value
            self.assertEqual((error.status, words in str(error)), (status, True))

    def test_a_server_that_is_not_oonid(self):
        for status, body, words in ((200, b"<html>", "not JSON"), (502, b"[]", "status 502")):
            call = OonidClient(self.clock, http=StubTreq(Impostor(status, body))).decks()
            self.assertIn(words, str(self.failureResultOf(call, FetchError).value))

    def test_a_download_that_is_cut_short_fails(self):
        received = []
        client = OonidClient(self.clock, http=StubTreq(Impostor(200, b'{"a": 1}\n{"b"')))
        self.failureResultOf(client.measurements("r", "t", received.append), FetchError)
        self.assertEqual(received, [{"a": 1}])

    def test_silence_times_out(self):
        call = OonidClient(self.clock, http=StubTreq(Impostor(200, NOT_DONE_YET)), timeout=7).decks()
        self.clock.advance(7)
        self.failureResultOf(call, FetchTimeout)
