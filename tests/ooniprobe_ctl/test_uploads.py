"""Who gets a run's measurements, and what happens when they do not take them."""

from ooniprobe_ctl.consent import Consent
from ooniprobe_ctl.nettests import Unavailable
from tests.ooniprobe_ctl.rig import LAB, OonidTestCase

DECK_NAMES = "collector: http://deck.test\nbouncer: http://deck-bouncer.test"


class ConsentTests(OonidTestCase):
    def collectors(self):
        return {host for host, _ in self.outside.collected}

    def test_nothing_goes_to_the_public_collector_unasked(self):
        self.boot(Consent())
        for fields in (
            {},
            {"collector": True},
            {"bouncer": "https://API.ooni.io.:443/"},
            {"collector": "https://backend-fsn.ooni.org"},
        ):
            summary = self.measure("a.test", **fields)
            self.assertEqual((summary["submitted"], summary["collector-address"]), (False, None))
            self.assertIn("--publish", summary["not_submitted_reason"])
        self.boot(Consent(publish=True))
        self.assertEqual([url for url in self.outside.asked if "report" in url], [])

    def test_publish_allows_it(self):
        self.boot(Consent(publish=True))
        self.assertTrue(self.get("/status")["upload"]["public"])
        self.assertTrue(self.measure("a.test")["submitted"])
        self.assertEqual(self.collectors(), {"api.ooni.io"})

    def test_a_named_service_needs_no_flag(self):
        self.boot(Consent())
        self.measure("a.test", bouncer="http://bouncer.test")
        self.measure("a.test", collector="http://request.test")
        self.boot(Consent(collector="http://option.test"))
        self.measure("a.test")
        self.assertEqual(self.collectors(), {"bouncer.test", "request.test", "option.test"})

    def test_a_request_or_a_deck_can_decline(self):
        self.write_deck(heading="no-collector: 1")
        for summary in (self.measure("a.test", collector=False), self.run_deck()):
            self.assertEqual((summary["collector"], summary["submitted"]), (False, False))
            self.assertTrue(summary["not_submitted_reason"])
        self.assertEqual(self.outside.opened, [])

    def test_a_deck_alone_cannot_name_a_service(self):
        self.write_deck(heading=DECK_NAMES)
        self.boot(Consent())
        self.assertIn("deck file", self.run_deck()["not_submitted_reason"])
        self.boot(Consent(LAB))
        self.assertEqual(self.run_deck()["collector-address"], LAB)
        self.assertEqual([url for url in self.outside.asked if url.startswith("deck")], [])

    def test_with_publish_it_can(self):
        self.write_deck(heading=DECK_NAMES)
        self.boot(Consent(publish=True))
        self.assertEqual(self.get("/decks")[0]["upload"]["collector"], "http://deck.test")
        self.run_deck()
        self.assertEqual(self.collectors(), {"deck.test"})
        self.assertIn("deck-bouncer.test/api/v1/test-helpers", self.outside.asked)

    def test_dropping_publish_holds_back_what_still_waits(self):
        self.boot(Consent(publish=True))
        self.outside.status_for = lambda measurement: 503
        self.measure("a.test")
        self.outside.status_for = lambda measurement: 200
        self.boot(Consent())
        self.settle(7200)
        self.assertEqual(self.outside.collected, [])
        self.assertIn("--publish", self.get("/results")[0]["not_submitted_reason"])


class UploadTests(OonidTestCase):
    def test_each_nettest_gets_a_report_and_the_stored_copy_names_it(self):
        self.post("/decks", {"country": "IT"})
        summary = self.run_deck("deck-it")
        self.assertEqual([report["test_name"] for report in self.outside.opened], summary["nettests"])
        self.assertEqual(
            set(self.outside.opened[0]),
            {"data_format_version", "format", "probe_asn", "probe_cc", "software_name", "software_version"}
            | {"test_name", "test_version", "test_start_time"},
        )
        stored = self.get(f"/results/{summary['id']}/measurements")
        self.assertEqual(stored, [measurement for _, measurement in self.outside.collected])
        self.assertEqual(stored[-1]["report_id"], "r3")

    def test_a_failed_upload_goes_on_where_it_stopped_even_after_a_restart(self):
        self.outside.status_for = lambda measurement: 200 if "a.test" in measurement["input"] else 503
        summary = self.measure("a.test", "b.test", "c.test")
        self.assertEqual((summary["status"], summary["submitted"]), ("complete", False))
        self.assertIn("503", summary["not_submitted_reason"])
        self.outside.status_for = lambda measurement: 503 if "c.test" in measurement["input"] else 200
        self.settle(5)
        self.assertEqual(len(self.outside.collected), 2)
        self.outside.status_for = lambda measurement: 200
        self.boot()
        self.assertEqual(self.outside.inputs, ["http://a.test/", "http://b.test/", "http://c.test/"])
        self.assertTrue(self.get("/results")[0]["submitted"])

    def test_retries_slow_down_to_one_an_hour(self):
        self.outside.status_for = lambda measurement: 500
        self.measure("a.test")
        for _ in range(5 * 60):
            self.settle(60)
        self.assertIn(len(self.outside.opened), range(12, 17))

    def test_a_rejected_measurement_holds_up_no_other(self):
        self.outside.status_for = lambda measurement: 413 if "a.test" in measurement["input"] else 200
        self.assertFalse(self.measure("a.test", "b.test")["submitted"])
        self.assertEqual(self.outside.inputs, ["http://b.test/"])

    def test_a_collector_that_talks_nonsense_gets_nothing(self):
        for reply in (
            b"<html>",
            b"[]",
            b'{"report_id": "r", "supported_formats": ["yaml"]}',
            b'{"report_id": 1}',
        ):
            self.outside.pages["127.0.0.1:8843/report"] = reply
            self.assertFalse(self.measure("a.test")["submitted"])
        self.assertEqual(self.outside.collected, [])

    def test_deleting_a_result_ends_its_upload(self):
        self.outside.status_for = lambda measurement: 503
        self.done(self.client.delete(self.measure("a.test")["id"]))
        self.assertEqual(self.clock.getDelayedCalls(), [])

    def test_a_test_that_could_not_run_is_kept_but_not_sent(self):
        async def lacking(context, target, arguments):
            raise Unavailable("tcp-echo", "Not run.")

        self.nettests["http_invalid_request_line"].measure = lacking
        self.post("/decks", {"country": "IT"})
        summary = self.run_deck("deck-it")
        self.assertEqual((summary["submitted"], summary["counts"]["skipped"]), (True, 1))
        self.assertEqual(len(self.outside.collected), summary["measured"] - 1)

    def test_a_run_goes_on_without_its_bouncer(self):
        self.outside.pages["127.0.0.1:8843/api/v1/test-helpers"] = (502, b"")
        summary = self.measure("a.test")
        self.assertEqual((summary["status"], self.web.calls[0][0].helpers), ("complete", {}))
        self.assertIn("bouncer", summary["warnings"][0])
