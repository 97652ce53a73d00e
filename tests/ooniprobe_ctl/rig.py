"""The whole of oonid in memory: a Clock, nettests that a test steers, and services behind StubTreq."""

import json
import shutil
import tempfile
from pathlib import Path

from treq.testing import StubTreq
from twisted.internet.defer import Deferred, execute, succeed
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase
from twisted.web.resource import Resource

from daemonkit.fetch import fetch
from ooniprobe_ctl import measuring
from ooniprobe_ctl.api import OonidApi
from ooniprobe_ctl.client import OonidClient
from ooniprobe_ctl.consent import Consent
from ooniprobe_ctl.control import Control, Settings
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.nettests import Argument, Context, Nettest, Verdict
from ooniprobe_ctl.nettests.arguments import seconds

OONID = "http://127.0.0.1:8842"
LAB = "http://127.0.0.1:8843"
NOW = 1_800_000_000


class InlineDisk(Disk):
    def __init__(self):
        pass

    def startService(self):
        pass

    stopService = startService

    def write(self, work, *arguments):
        return execute(work, *arguments)

    read = write


class Steered(Nettest):
    """Ends at once, but for inputs with "slow" in them, which wait for `release`."""

    description = "Does as a test says."
    arguments = {"timeout": Argument("How long to wait.", seconds, 10)}

    def __init__(self, test_id, *, takes_input=True, helper=None, aliases=()):
        self.id = self.name = test_id
        self.takes_input, self.helper, self.aliases = takes_input, helper, aliases
        self.waiting, self.keys, self.calls = [], {}, []

    async def measure(self, context, target, arguments):
        self.calls.append((context, target, arguments))
        if "slow" in (target or ""):
            self.waiting.append(Deferred(self.waiting.remove))
            await self.waiting[-1]
        return {"blocked": "blocked" in (target or ""), **self.keys}

    def release(self):
        self.waiting.pop(0).callback(None)

    def explain(self, measurement):
        blocked = measurement["test_keys"]["blocked"]
        return Verdict("blocked", "Blocked.", ["It was reset."]) if blocked else Verdict("ok", "Fine.")


class Outside(Resource):
    """Every other host: a bouncer and collector, and whatever ``pages`` holds by URL."""

    isLeaf = True

    def __init__(self):
        super().__init__()
        self.asked, self.opened, self.collected = [], [], []
        self.pages = {}
        self.status_for = lambda measurement: 200

    def render(self, request):
        host, path = request.getHeader("host"), request.path.decode()
        url = f"{host}{path}"
        self.asked.append(url)
        if url in self.pages:
            status, body = self.pages[url] if isinstance(self.pages[url], tuple) else (200, self.pages[url])
            request.setResponseCode(status)
            if status == 302:
                request.setHeader("location", body)
            return body
        if path == "/api/v1/test-helpers":
            helpers = {"web-connectivity": [{"address": f"http://{host}", "type": "https"}], "new": {"x": 1}}
            return json.dumps(helpers).encode()
        if path == "/report":
            self.opened.append(json.load(request.content))
            return json.dumps({"report_id": f"r{len(self.opened)}", "supported_formats": ["json"]}).encode()
        if path.startswith("/report/") and not path.endswith("/close"):
            measurement = json.load(request.content)["content"]
            assert path == f"/report/{measurement['report_id']}"
            request.setResponseCode(self.status_for(measurement))
            if request.code == 200:
                self.collected.append((host, measurement))
            return b'{"measurement_uid": "uid"}'
        request.setResponseCode(404)
        return b""

    @property
    def inputs(self):
        return [measurement["input"] for _, measurement in self.collected]


class OonidTestCase(SynchronousTestCase):
    def setUp(self):
        self.directory = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.directory)
        self.clock, self.outside = Clock(), Outside()
        self.clock.advance(NOW)
        self.web = Steered("web_connectivity", helper="web-connectivity")
        self.nettests = {
            nettest.id: nettest
            for nettest in (
                self.web,
                Steered("dns_consistency"),
                Steered("http_invalid_request_line", takes_input=False),
                Steered("http_header_field_manipulation", takes_input=False, aliases=["http_headers"]),
            )
        }
        self.patch(measuring, "find_resolver_ip", lambda context: succeed("192.0.2.53"))
        self.control = None
        self.boot()

    def boot(self, consent=None, *, token=None, trusted_hops=0, **settings):
        """Start oonid, after stopping any earlier one, on the same state directory."""
        self.shut_down()
        self._outgoing = StubTreq(self.outside)
        context = Context(self.clock, http=self._outgoing)
        settings = Settings(consent or Consent(LAB), **settings)
        self.control = Control(self.directory, settings, context, InlineDisk(), self.nettests)
        self.http = StubTreq(OonidApi(self.control, token=token, trusted_hops=trusted_hops).resource())
        self.client = OonidClient(self.clock, OONID, http=self.http, token=token)
        for service in self.control.services:
            service.startService()
        self.settle()

    def shut_down(self):
        for service in reversed(self.control.services if self.control else []):
            service.stopService()

    def settle(self, seconds=0):
        self.clock.advance(seconds)
        for _ in range(3):
            self._outgoing.flush()
            self.http.flush()
            self.clock.advance(0)

    def done(self, deferred):
        self.settle()
        return self.successResultOf(deferred)

    def request(self, method, path, body=None, headers=None):
        body = json.dumps(body).encode() if isinstance(body, dict | list) else body
        return self.done(fetch(self.http, self.clock, method, OONID + path, body=body, headers=headers))

    def get(self, path):
        reply = self.request("GET", path)
        self.assertEqual(reply.status, 200, reply.body)
        return json.loads(reply.body)

    def post(self, path, body=None):
        reply = self.request("POST", path, body)
        self.assertEqual(reply.status, 200, reply.body)
        return json.loads(reply.body)

    def refusal(self, method, path, body=None, headers=None):
        """The status and message of an error, which must be in the specification's form."""
        reply = self.request(method, path, body, headers)
        fields = json.loads(reply.body)
        self.assertEqual(set(fields), {"error_code", "error_message"}, reply.body)
        self.assertEqual(fields["error_code"], reply.status)
        self.assertEqual(reply.header("content-type"), "application/json")
        self.assertEqual(reply.header("ooni-protocol-version"), "0")
        return reply.status, fields["error_message"]

    def measure(self, *urls, **fields):
        """The summary of a run of web_connectivity."""
        started = self.post("/tests/web_connectivity/start", {"urllist": list(urls), **fields})
        return self.get(f"/results/{started['result_id']}")

    def write_deck(self, name="mine", urls=("a.test",), heading=""):
        decks = self.directory / "decks"
        (decks / f"{name}.txt").write_text("\n".join(urls))
        task = f"- ooni: {{test_name: web_connectivity, file: {name}.txt}}"
        (decks / f"{name}.yaml").write_text(f"{heading}\ntasks:\n{task}\n")

    def run_deck(self, name="mine", **fields):
        return self.get(f"/results/{self.post(f'/decks/{name}/start', fields)['result_id']}")
