"""The --rdsys job. tests/interop/test_rdsys_end_to_end.py runs it with a real backend and real bridges."""

import json

from treq.testing import StubTreq
from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import formatEvent, globalLogPublisher
from twisted.web.resource import Resource

from ooniprobe_ctl import targets
from ooniprobe_ctl.nettests import Context, Unavailable
from ooniprobe_ctl.targets import TargetsJob
from tests.ooniprobe_ctl.rig import OonidTestCase, Steered

OPEN, SHUT, SLOW, IPV6 = (
    f"obfs4 {address}:4431 {'AB' * 20} cert=secret-{fate} iat-mode=0"
    for address, fate in (
        ("127.0.0.7", "open"),
        ("127.0.0.8", "shut"),
        ("127.0.0.9", "slow"),
        ("[::1]", "open"),
    )
)


class Rdsys(Resource):
    isLeaf = True

    def __init__(self):
        super().__init__()
        self.share, self.statuses, self.asked, self.reports = {"bridge_lines": [OPEN, SHUT]}, [], [], []

    def render(self, request):
        self.asked.append((request.method, request.uri, request.getHeader("authorization")))
        request.setResponseCode(self.statuses.pop(0) if self.statuses else 200)
        if request.method == b"POST" and request.code == 200:
            self.reports += json.load(request.content)
        return json.dumps(self.share).encode()


class Bridges(Steered):
    async def measure(self, context, target, arguments):
        await super().measure(context, target, arguments)
        if "lacking" in target:
            raise Unavailable("obfs4proxy", "Not run.")
        return {"success": "shut" not in target, "tor_progress": 100 if "open" in target else 5} | self.keys

    def concurrency(self, context):
        return 2


class TargetsTests(OonidTestCase):
    def setUp(self):
        super().setUp()
        self.rdsys, self.bridges, self.connects = Rdsys(), Bridges("bridges"), Steered("tcp_connect")
        self.connects.keys = {"connection": "success"}
        self.to_rdsys = StubTreq(self.rdsys)
        self.job = TargetsJob(
            Context(self.clock, http=self.to_rdsys),
            self.control.locator,
            self.control.registry,
            self.bridges,
            self.connects,
            url="http://rdsys.test",
            control="ordinary.test:443",
            country="RU",
            in_lab=True,
            timeout=40,
            token="secret-token",
        )
        self.events = []
        globalLogPublisher.addObserver(self.events.append)
        self.addCleanup(globalLogPublisher.removeObserver, self.events.append)

    def tearDown(self):
        files = [path.read_text() for path in self.directory.rglob("*") if path.is_file()]
        shown = self.request("GET", "/prometheus").body.decode() + json.dumps(self.get("/status"))
        for secret in ("secret", ":4431", "ABAB"):
            self.assertNotIn(secret, "".join([self.log, shown, *files]))
        self.assertEqual((self.outside.asked, self.get("/results")), ([], []))

    @property
    def log(self):
        return "\n".join(formatEvent(event) for event in self.events if "targets" in event["log_namespace"])

    def start_round(self):
        running = Deferred.fromCoroutine(self.job.run())
        self.to_rdsys.flush()
        return running

    def outcomes(self):
        return [
            (each["bridge_line"], each["reachable"], each["control_reachable"]) for each in self.rdsys.reports
        ]

    def test_a_round(self):
        self.successResultOf(self.start_round())
        self.assertEqual(
            self.rdsys.asked,
            [
                (b"GET", b"/targets?country=ru", "Bearer secret-token"),
                (b"POST", b"/targets", "Bearer secret-token"),
            ],
        )
        self.assertEqual(
            self.rdsys.reports,
            [
                {"bridge_line": OPEN, "country": "ru", "reachable": True, "control_reachable": True},
                {"bridge_line": SHUT, "country": "ru", "reachable": False, "control_reachable": True},
            ],
        )
        self.assertEqual(self.bridges.calls[0][1:], (OPEN, {"timeout": 40}))
        self.assertIn("Reported 2 of 2 bridges to rdsys, of which 1 could be reached", self.log)
        self.assertIn(b'bridges_total{outcome="unreachable"} 1.0', self.request("GET", "/prometheus").body)

    def test_a_network_that_goes_away_during_a_test_is_not_blocking(self):
        self.rdsys.share["bridge_lines"] = [SLOW.replace("slow", "slow-shut")]
        running = self.start_round()
        self.connects.keys = {"connection": "network_unreachable"}
        self.bridges.release()
        self.to_rdsys.flush()
        self.successResultOf(running)
        self.assertEqual([outcome[1:] for outcome in self.outcomes()], [(False, False)])

    def test_our_own_faults_are_not_reported_as_blocking(self):
        self.patch(targets, "source_address", lambda host: None if ":" in host else "127.0.0.1")
        self.rdsys.share["bridge_lines"] = [
            "secret\nSocksPort 1",
            OPEN.replace("open", "lacking"),
            IPV6,
            OPEN,
        ]
        self.successResultOf(self.start_round())
        self.assertEqual(self.outcomes(), [(OPEN, True, True)])
        self.bridges.keys = {"success": False, "tor_progress": 0}
        self.successResultOf(self.start_round())
        self.assertEqual(len(self.rdsys.reports), 1)
        self.assertIn("Reported 0 of 4", self.log)

    def test_an_outage_is_retried_without_measuring_again(self):
        self.rdsys.statuses = [503, 200, 502]
        running = self.start_round()
        for _ in range(2):
            self.assertNoResult(running)
            self.clock.advance(5)
            self.to_rdsys.flush()
        self.successResultOf(running)
        self.assertEqual((len(self.rdsys.reports), len(self.bridges.calls)), (2, 2))

    def test_a_long_outage_ends_the_round(self):
        self.rdsys.statuses = [503] * 10
        running = self.start_round()
        for delay in targets.RETRY_SECONDS:
            self.clock.advance(delay)
            self.to_rdsys.flush()
        self.successResultOf(running)
        self.assertIn("status 503", self.log)

    def test_a_refusal_or_nonsense_is_logged_and_measures_nothing(self):
        self.rdsys.statuses = [401]
        for self.rdsys.share in ({}, [OPEN], {"bridge_lines": [7]}, {"bridge_lines": [OPEN] * 101}):
            self.successResultOf(self.start_round())
        self.assertEqual((self.log.count("status 401"), self.log.count("not a list of up to 100")), (1, 3))
        self.assertEqual(self.bridges.calls, [])

    def test_an_unknown_country_asks_for_no_bridges(self):
        self.job.country = None
        self.successResultOf(self.start_round())
        self.assertEqual((self.rdsys.asked, "--rdsys-country" in self.log), ([], True))

    def test_two_tors_run_at_once_and_a_shutdown_ends_them(self):
        self.rdsys.share["bridge_lines"] = [SLOW] * 5
        running = self.start_round()
        self.assertEqual(len(self.bridges.waiting), 2)
        running.cancel()
        self.failureResultOf(running, CancelledError)
        self.assertEqual((self.bridges.waiting, self.rdsys.reports), ([], []))
