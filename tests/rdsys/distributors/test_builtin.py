import json

from treq.testing import StubTreq
from twisted.web.resource import Resource

from rdsys.distributors.moat.builtin import REFRESH_SECONDS, RETRY_SECONDS, BuiltinBridges, Lines
from tests.rdsys.distributors import support

LINES = {"obfs4": ["obfs4 192.0.2.1:443"]}


class Publisher(Resource):
    isLeaf = True
    asked = 0
    location = "/pt_config.json"
    body = json.dumps({"recommendedDefault": "obfs4", "bridges": LINES}).encode()

    def render_GET(self, request):
        self.asked += 1
        if request.path == b"/moved":
            request.redirect(self.location)
        return self.body


class BuiltinTests(support.PoolTestCase):
    def start(self, publisher, url="https://publisher/pt_config.json"):
        builtin = BuiltinBridges(self.clock, StubTreq(publisher), self.cache("builtin.json", Lines), url)
        builtin.startService()
        self.addCleanup(builtin.stopService)
        self.clock.advance(0)
        return builtin

    def wait(self, seconds):
        self.clock.pump([RETRY_SECONDS] * (seconds // RETRY_SECONDS))

    def test_is_fetched_once_an_hour(self):
        publisher = Publisher()
        builtin = self.start(publisher)
        self.wait(REFRESH_SECONDS - RETRY_SECONDS)
        self.assertEqual((builtin.lines, publisher.asked), (LINES, 1))
        publisher.body = b'{"bridges": {"meek": ["meek_lite 192.0.2.2:80"]}}'
        self.wait(RETRY_SECONDS)
        self.assertEqual(list(builtin.lines), ["meek"])

    def test_a_bad_reply_keeps_the_last_list_across_a_restart_and_is_retried_soon(self):
        self.start(Publisher())
        for body in (b"<html>", b"{}", b'{"bridges": {}}', b'{"bridges": {"obfs4": ["\\ud800"]}}'):
            publisher = Publisher()
            publisher.body = body
            builtin = self.start(publisher)
            self.assertEqual((builtin.lines, builtin.failing), (LINES, True))
            del publisher.body
            self.wait(RETRY_SECONDS)
            self.assertFalse(builtin.failing)

    def test_redirects_are_followed_but_not_for_ever_or_away_from_https(self):
        for location, failing in {
            "/pt_config.json": False,
            "/moved": True,
            "http://publisher/x": True,
        }.items():
            publisher = Publisher()
            publisher.location = location
            self.assertEqual(self.start(publisher, "https://publisher/moved").failing, failing)

    def test_changing_to_a_file_stops_the_fetching(self):
        publisher = Publisher()
        builtin = self.start(publisher)
        builtin.use({"snowflake": ["from a file"]})
        self.wait(2 * REFRESH_SECONDS)
        self.assertEqual((list(builtin.lines), publisher.asked), (["snowflake"], 1))
