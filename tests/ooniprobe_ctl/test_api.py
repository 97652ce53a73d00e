"""The routes, statuses and bodies of the control specification."""

import json
import re
import shutil

from ooniprobe_ctl.api import OonidApi
from ooniprobe_ctl.client import OonidError
from tests.ooniprobe_ctl.rig import LAB, OonidTestCase

STARTED = "2027-01-15T08:00:00+00:00"


class GeneralTests(OonidTestCase):
    def test_whatever_does_not_exist_is_the_same_404(self):
        result = self.measure("a.test")["id"]
        for method, path in [
            ("GET", "/nothing"),
            ("GET", "/static/index.html"),
            ("GET", "/static/..%2Fapi.py"),
            ("GET", "/decks/none"),
            ("GET", "/decks/..%2Fschedule"),
            ("POST", "/decks/none/start"),
            ("GET", "/decks/none/stop"),
            ("GET", "/tests/none"),
            ("POST", "/tests/none/start"),
            ("GET", "/tests/none/stop"),
            ("GET", "/results/none"),
            ("GET", "/results/%2E%2E/delete"),
            ("GET", f"/results/{result}/nettest/none"),
            ("GET", f"/results/{result}/nettest/dns_consistency"),
            ("GET", f"/results/{result}/measurements/1"),
            ("GET", f"/results/{result}/measurements/{10**30}"),
        ]:
            self.assertEqual(self.refusal(method, path), (404, "Resource Not Found"), path)

    def test_a_body_that_is_not_a_json_object_is_invalid_syntax(self):
        self.write_deck()
        for path in ("/decks", "/decks/mine/start", "/tests/web_connectivity/start", "/resources/update"):
            for body in (
                b"{",
                b"{'country': 'CN'}",
                b"[]",
                b"null",
                b'{"a": "\xff"}',
                b'{"a":' + b"[" * 9000,
            ):
                self.assertEqual(self.refusal("POST", path, body), (400, "Invalid syntax"), (path, body))

    def test_a_wrong_method_is_405(self):
        self.assertEqual(self.refusal("DELETE", "/results")[0], 405)

    def test_the_version_is_in_a_header_and_a_route(self):
        self.assertEqual(self.request("GET", "/decks").header("ooni-protocol-version"), "0")
        version = self.done(self.client.version())
        self.assertEqual(version["versions"], [0])
        self.assertIn("ndjson", version["extensions"])

    def test_starting_contacts_nobody(self):
        self.boot()
        for path in ("/decks", "/tests", "/results", "/status", "/countries", "/healthz"):
            self.get(path)
        self.settle(86400)
        self.assertEqual(self.outside.asked, [])

    def test_the_metrics_count_verdicts(self):
        self.measure("blocked.test", "a.test", "b.test")
        text = self.request("GET", "/prometheus").body.decode()
        self.assertIn('oonid_measurements_total{nettest="web_connectivity",verdict="ok"} 2.0', text)
        self.assertIn("oonid_pending_uploads 0.0", text)


class DeckTests(OonidTestCase):
    def test_a_generated_deck_is_listed_and_keeps_its_id(self):
        self.assertEqual(self.get("/decks"), [])
        self.assertEqual(self.post("/decks", {"country": "IT"}), {"deck_id": "deck-it"})
        self.assertEqual(self.done(self.client.generate_deck("it")), "deck-it")
        (deck,) = self.done(self.client.decks())
        self.assertEqual((deck["id"], deck["name"], deck["schedule"]), ("deck-it", "Deck for Italy", None))
        self.assertEqual(
            deck["nettests"],
            ["http_invalid_request_line", "http_header_field_manipulation", "web_connectivity"],
        )
        self.assertEqual(self.outside.asked, [])

    def test_an_edited_deck_is_not_overwritten(self):
        self.post("/decks", {"country": "NO"})
        path = self.directory / "decks" / "deck-no.yaml"
        path.write_text(edited := path.read_text() + "schedule: '@daily'\n")
        self.assertEqual(self.post("/decks", {"country": "no"}), {"deck_id": "deck-no-2"})
        self.assertEqual(path.read_text(), edited)

    def test_a_bad_country(self):
        self.assertEqual(
            self.refusal("POST", "/decks", {"country": "xy"}),
            (400, 'Bad Request - "xy" is not a valid ISO country code'),
        )
        for country in ("", "ITA", "../it", "ß", 7, ["IT"]):
            status, message = self.refusal("POST", "/decks", {"country": country})
            self.assertEqual((status, "country" in message), (400, True), country)

    def test_a_missing_folder_is_500(self):
        shutil.rmtree(self.directory / "decks")
        expected = (500, 'Internal Server Error - Could not find directory "decks"')
        self.assertEqual(self.refusal("GET", "/decks"), expected)

    def test_a_deck_from_never_run_to_complete(self):
        self.write_deck(urls=["a.test", "slow.test/1", "slow.test/2", "slow.test/3"])
        idle = {"status": "stopped", "percentage": 0, "current_nettest": None, "results": None}
        self.assertEqual(self.get("/decks/mine"), idle)
        started = self.post("/decks/mine/start")
        self.assertEqual((started["current_nettest"], started["time_started"]), ("web_connectivity", STARTED))
        self.web.release()
        self.settle()
        running = {
            "status": "running",
            "percentage": 50,
            "current_nettest": "web_connectivity",
            "results": None,
        }
        self.assertEqual(self.done(self.client.deck_progress("mine")), running)
        self.assertEqual(self.get("/results"), [])
        self.settle(7)
        self.web.release()
        self.web.release()
        self.settle()
        complete = idle | {"status": "complete", "percentage": 100, "results": started["result_id"]}
        self.assertEqual(self.get("/decks/mine"), complete)
        (result,) = self.done(self.client.results())
        expected = {
            "id": started["result_id"],
            "type": "deck",
            "deck": "mine",
            "deck_id": "mine",
            "time_started": STARTED,
            "time_finished": "2027-01-15T08:00:07+00:00",
            "collector": True,
            "collector-address": LAB,
            "nettests": ["web_connectivity"],
            "submitted": True,
        }
        self.assertEqual({key: result[key] for key in expected}, expected)
        self.boot()
        self.assertEqual(self.get("/decks/mine"), complete)

    def test_one_deck_runs_at_a_time_and_a_stop_frees_the_lock(self):
        self.write_deck("one", ["a.test", "slow.test"])
        self.write_deck("two")
        self.done(self.client.start_deck("one"))
        busy = (503, "Unable to handle request - another deck is already running")
        self.assertEqual(self.refusal("POST", "/decks/one/start"), busy)
        self.assertEqual(self.refusal("POST", "/decks/two/start"), busy)
        self.assertEqual(
            self.refusal("GET", "/decks/two/stop"), (400, "Invalid Request - Deck is not running")
        )
        reply = self.request("GET", "/decks/one/stop")
        self.assertEqual((reply.status, reply.body, self.web.waiting), (204, b"", []))
        progress = self.get("/decks/one")
        self.assertEqual((progress["status"], progress["percentage"]), ("stopped", 50))
        kept = self.get(f"/results/{progress['results']}/nettest/web_connectivity")
        self.assertEqual([measurement["input"] for measurement in kept], ["http://a.test/"])
        self.assertEqual(self.run_deck("two")["status"], "complete")

    def test_a_running_deck_whose_file_is_gone_can_still_be_stopped(self):
        self.write_deck(urls=["slow.test"])
        self.post("/decks/mine/start")
        (self.directory / "decks" / "mine.yaml").unlink()
        self.assertEqual(self.get("/decks/mine")["status"], "running")
        self.assertIsNone(self.done(self.client.stop_deck("mine")))

    def test_a_missing_input_file_is_500_and_takes_no_lock(self):
        self.write_deck("DNE")
        self.write_deck()
        (self.directory / "decks" / "DNE.txt").unlink()
        expected = (500, 'Unable to handle request - oonid: unable to find input file "DNE.txt"')
        self.assertEqual(self.refusal("POST", "/decks/DNE/start"), expected)
        self.assertEqual(self.run_deck()["status"], "complete")

    def test_an_invalid_argument_is_named_and_nothing_starts(self):
        self.write_deck()
        for name, value in [
            ("colector", False),
            ("collector", "false"),
            ("collector", 0),
            ("bouncer", 7),
            ("bouncer", "file:///etc"),
            ("bouncer", "httpo://example.test"),
            ("bouncer", "http://user:secret@example.test"),
            ("bouncer", "http://[::1"),
        ]:
            status, message = self.refusal("POST", "/decks/mine/start", {name: value})
            self.assertEqual(
                (status, f"'{name}'" in message, "secret" in message), (400, True, False), message
            )
        self.assertEqual(self.web.calls, [])


class NettestTests(OonidTestCase):
    def test_the_list(self):
        tests = {test["id"]: test for test in self.done(self.client.tests())}
        self.assertEqual(
            set(tests["dns_consistency"]), {"id", "name", "description", "type", "version", "arguments"}
        )
        self.assertEqual(set(tests["dns_consistency"]["arguments"]), {"urllist", "timeout"})
        self.assertEqual(set(tests["http_invalid_request_line"]["arguments"]), {"timeout"})

    def test_hyphens_and_aliases(self):
        self.post("/tests/http-headers/start")
        result = self.get("/tests/http_header_field_manipulation")["results"]
        (measurement,) = self.get(f"/results/{result}/nettest/http_headers")
        self.assertEqual(
            (measurement["test_name"], measurement["input"]), ("http_header_field_manipulation", None)
        )

    def test_start_progress_and_stop(self):
        path = "/tests/web_connectivity"
        never = self.get(path)
        self.assertEqual((never["status"], never["time_started"], never["arguments"]), ("stopped", None, []))
        self.assertEqual(
            self.refusal("GET", f"{path}/stop"), (400, "Invalid Request - nettest is not running")
        )
        started = self.post(f"{path}/start", {"urllist": ["http://slow.test/"], "timeout": 3})
        expected = {
            "status": "running",
            "time_started": STARTED,
            "percentage": 0,
            "current_input": "http://slow.test/",
            "arguments": [{"urllist": ["http://slow.test/"]}, {"timeout": 3}],
            "results": None,
        }
        result_id = started.pop("result_id")
        self.assertEqual([started, self.get(path)], [expected, expected])
        self.assertEqual(self.web.calls[0][2], {"timeout": 3})
        self.assertEqual(self.refusal("POST", f"{path}/start", {"urllist": ["a.test"]})[0], 503)
        self.assertEqual(self.refusal("GET", f"/results/{result_id}/delete")[0], 503)
        self.done(self.client.stop_test("web-connectivity"))
        self.assertEqual(
            self.get(path), expected | {"status": "stopped", "current_input": None, "results": result_id}
        )
        (result,) = self.get("/results")
        self.assertEqual((result["type"], result["test_id"]), ("nettest", "web_connectivity"))

    def test_an_invalid_argument_is_named(self):
        for name, fields in [
            ("urllist", {}),
            ("urllist", {"urllist": []}),
            ("urllist", {"urllist": 5}),
            ("urllist", {"urllist": ["a.test", None]}),
            ("urllist", {"urllist": ["ftp://a.test/", "# only this"]}),
            ("timeout", {"urllist": ["a.test"], "timeout": "soon"}),
            ("colour", {"urllist": ["a.test"], "colour": "red"}),
        ]:
            status, message = self.refusal("POST", "/tests/web_connectivity/start", fields)
            self.assertEqual((status, f"'{name}'" in message), (400, True), message)
        status, message = self.refusal("POST", "/tests/http_headers/start", {"urllist": ["a.test"]})
        self.assertEqual((status, "'urllist'" in message), (400, True))

    def test_a_bad_line_costs_only_itself(self):
        summary = self.measure("\ufeffa.test\r", "", "# note", "ftp://b.test/", " http://bücher.test/ # shop")
        self.assertEqual(
            [row["input"] for row in summary["verdicts"]], ["http://a.test/", "http://bücher.test/"]
        )
        (warning,) = summary["warnings"]
        self.assertIn("Line 4 of urllist", warning)

    def test_inputs_run_together_within_the_bound(self):
        self.boot(concurrency=3)
        self.measure(*(f"slow.test/{number}" for number in range(8)))
        self.assertEqual(len(self.web.waiting), 3)
        self.web.release()
        self.settle()
        self.assertEqual((len(self.web.waiting), len(self.web.calls)), (3, 4))

    def test_a_result_that_is_not_json_costs_only_its_measurement(self):
        self.web.keys = {"odd": object()}
        summary = self.measure("a.test")
        self.assertEqual((summary["status"], summary["counts"]), ("complete", {"unknown": 1}))

    def test_a_fault_frees_the_lock(self):
        self.write_deck()
        self.web.concurrency = lambda context: 1 / 0
        summary = self.run_deck()
        self.assertEqual((summary["status"], len(self.flushLoggedErrors(ZeroDivisionError))), ("stopped", 1))
        del self.web.concurrency
        self.assertEqual(self.run_deck()["status"], "complete")


class ResultTests(OonidTestCase):
    def test_the_envelope(self):
        result = self.measure("a.test", collector=False)["id"]
        (measurement,) = self.get(f"/results/{result}/nettest/web_connectivity")
        self.assertRegex(measurement.pop("software_version"), r"^[0-9A-Za-z_.+-]+$")
        self.assertIn("platform", measurement.pop("annotations"))
        self.assertEqual(
            measurement,
            {
                "data_format_version": "0.2.0",
                "software_name": "waypost",
                "test_name": "web_connectivity",
                "test_version": "0.1.0",
                "input": "http://a.test/",
                "test_start_time": "2027-01-15 08:00:00",
                "measurement_start_time": "2027-01-15 08:00:00",
                "test_runtime": 0.0,
                "probe_asn": "AS0",
                "probe_cc": "ZZ",
                "probe_ip": "127.0.0.1",
                "report_id": "",
                "test_helpers": {"backend": {"address": LAB, "type": "https"}},
                "test_keys": {"blocked": False},
            },
        )

    def test_an_array_or_lines(self):
        self.web.keys = {"body": "x" * 100_000}
        result = self.measure(*(f"{letter}.test" for letter in "abcdefg"))["id"]
        path = f"/results/{result}/nettest/web_connectivity"
        lines = self.request("GET", path, headers={"accept": "application/x-ndjson"})
        self.assertEqual(lines.header("content-type"), "application/x-ndjson")
        received = []
        self.done(self.client.measurements(result, "web_connectivity", received.append))
        self.assertEqual(len(received), 7)
        self.assertEqual([json.loads(line) for line in lines.body.splitlines()], received)
        self.assertEqual(self.get(path), received)
        self.assertEqual(self.get(f"/results/{result}/measurements"), received)

    def test_the_summary_leads_to_the_evidence(self):
        summary = self.measure("a.test", "blocked.test")
        self.assertEqual(summary["counts"], {"ok": 1, "blocked": 1})
        found = self.done(self.client.evidence(summary["id"], summary["verdicts"][1]["number"]))
        self.assertEqual(
            (found["verdict"], found["evidence"], found["measurement"]["input"]),
            ("blocked", ["It was reset."], "http://blocked.test/"),
        )

    def test_deleting_leaves_nothing(self):
        result = self.measure("a.test")["id"]
        self.assertEqual(self.request("GET", f"/results/{result}/delete").status, 204)
        self.assertEqual((self.get("/results"), list((self.directory / "results").iterdir())), ([], []))
        self.assertIsNone(self.get("/tests/web_connectivity")["results"])
        error = self.failureResultOf(self.client.delete(result), OonidError).value
        self.assertEqual((error.status, str(error)), (404, "Resource Not Found"))

    def test_a_failed_deletion_is_503(self):
        result = self.measure("a.test")["id"]
        record = self.directory / "results" / result / "result.json"
        record.unlink()
        record.mkdir()
        self.assertEqual(self.refusal("GET", f"/results/{result}/delete")[0], 503)

    def test_unreadable_measurements_are_500(self):
        result = self.measure("a.test")["id"]
        (self.directory / "results" / result / "measurements.jsonl").write_bytes(b"")
        status, message = self.refusal("GET", f"/results/{result}/nettest/web_connectivity")
        self.assertEqual((status, "damaged" in message), (500, True))

    def test_the_client_waits_for_a_run(self):
        started = self.done(self.client.start_test("web_connectivity", {"urllist": ["a.test", "slow.test"]}))
        seen = []
        waiting = self.client.wait(started["result_id"], lambda run: seen.append(run["percentage"]))
        self.settle(1)
        self.assertNoResult(waiting)
        self.web.release()
        self.settle(1)
        summary = self.done(waiting)
        self.assertEqual((set(seen), summary["status"], summary["collector"]), ({50}, "complete", False))


class AccessTests(OonidTestCase):
    FOREIGN = [
        {"host": "rebound.test:8842"},
        {"host": "127.0.0.1.rebound.test"},
        {"host": "rebound.test@localhost"},
        {"host": "[::1"},
        {"origin": "http://other.test"},
        {"origin": "http://127.0.0.1:3000"},
        {"origin": "null"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site"},
        {"referer": "http://127.0.0.1:8842.other.test/"},
    ]

    def test_another_page_cannot_delete_without_the_token(self):
        self.boot(token="sesame")
        path = f"/results/{self.measure('a.test')['id']}"
        for headers in self.FOREIGN:
            self.assertEqual(self.refusal("GET", f"{path}/delete", headers=headers)[0], 403, headers)
            self.assertEqual(
                self.request("GET", path, headers=headers | {"authorization": "Bearer sesame"}).status, 200
            )

    def test_the_pages_own_requests_pass(self):
        for host in ("localhost:8842", "127.0.0.1", "[::1]:8842", "LOCALHOST"):
            headers = {
                "host": host,
                "origin": f"http://{host}",
                "referer": f"http://{host}/",
                "sec-fetch-site": "same-origin",
            }
            self.assertEqual(self.request("GET", "/decks", headers=headers).status, 200, host)

    def test_a_mere_look_deletes_nothing(self):
        path = f"/results/{self.measure('a.test')['id']}/delete"
        self.assertEqual(self.request("HEAD", path).status, 405)
        self.assertEqual(self.refusal("GET", path, headers={"sec-purpose": "prefetch"})[0], 405)
        self.assertEqual(len(self.get("/results")), 1)

    def test_through_a_proxy_every_route_but_the_page_needs_the_token(self):
        self.boot(token="sesame", trusted_hops=1)
        public = {"/", "/static/<name>", "/healthz", "/openapi.json"}
        for rule in OonidApi.app.url_map.iter_rules():
            if rule.rule not in public:
                path = re.sub(r"<[^>]*>", "0", rule.rule)
                for headers in (None, {"authorization": "Bearer wrong"}):
                    self.assertEqual(self.refusal(min(rule.methods), path, headers=headers)[0], 401, path)
        for path in ("/", "/static/app.js", "/healthz"):
            self.assertEqual(self.request("GET", path).status, 200)
        self.assertEqual(self.done(self.client.decks()), [])

    def test_with_no_token_file_nobody_remote_gets_in(self):
        headers = {"x-forwarded-for": "127.0.0.1", "authorization": "Bearer "}
        status, message = self.refusal("GET", "/decks", headers=headers)
        self.assertEqual((status, "--token-file" in message), (401, True))
