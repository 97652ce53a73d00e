"""The quota, and what is left after a crash or by an earlier release."""

import json
import shutil

from twisted.internet.defer import Deferred

from daemonkit.errors import UserError
from tests.ooniprobe_ctl.rig import OonidTestCase
from tests.support.needs import DATA


class QuotaTests(OonidTestCase):
    def setUp(self):
        super().setUp()
        self.web.keys = {"body": "x" * 40_000}
        self.boot(quota=100_000, concurrency=1)

    def stored(self):
        return [result["id"] for result in reversed(self.get("/results"))]

    def test_the_oldest_submitted_result_goes_first(self):
        unsent = self.measure("a.test", collector=False)["id"]
        first, second, third = (self.measure("a.test")["id"] for _ in range(3))
        self.assertEqual(self.stored(), [unsent, second, third])
        self.assertFalse((self.directory / "results" / first).exists())

    def test_unsent_results_are_never_evicted_so_runs_are_refused(self):
        self.outside.status_for = lambda measurement: 503
        kept = [self.measure("a.test")["id"], self.measure("a.test", "b.test", collector=False)["id"]]
        self.write_deck()
        status, message = self.refusal("POST", "/decks/mine/start")
        self.assertEqual((status, "quota" in message), (503, True))
        self.assertEqual((self.stored(), self.get("/healthz")["status"]), (kept, "degraded"))
        self.done(self.client.delete(kept[1]))
        self.assertEqual(self.run_deck()["status"], "complete")

    def test_a_run_that_fills_the_quota_stops_and_keeps_what_it_has(self):
        summary = self.measure(*(f"{letter}.test" for letter in "abcdef"), collector=False)
        self.assertEqual((summary["status"], summary["measured"]), ("stopped", 3))
        self.assertIn("quota", summary["warnings"][0])


class CrashTests(OonidTestCase):
    def crash(self, damage=lambda folder: None):
        """Restart on the files as they are now, in the middle of a run."""
        copy = shutil.copytree(self.directory / "results", self.directory / "copy")
        self.shut_down()
        shutil.rmtree(self.directory / "results")
        damage(*copy.rename(self.directory / "results").iterdir())
        self.boot()

    def test_torn_lines_are_left_out_and_the_rest_is_uploaded(self):
        self.write_deck(urls=["a.test", "blocked.test", "slow.test"])
        result = self.post("/decks/mine/start")["result_id"]

        def tear(folder):
            for name in ("measurements.jsonl", "index.jsonl", "receipts.jsonl"):
                with (folder / name).open("ab") as file:
                    file.write(b'{"report_id":"","da')

        self.crash(tear)
        self.boot()
        self.assertEqual(
            self.get("/decks/mine"),
            {"status": "stopped", "percentage": 66, "current_nettest": None, "results": result},
        )
        stored = self.get(f"/results/{result}/nettest/web_connectivity")
        self.assertEqual([each["report_id"] for each in stored], ["r1", "r1"])
        self.assertEqual(self.outside.inputs, ["http://a.test/", "http://blocked.test/"])

    def test_a_half_deleted_result_is_cleared_away(self):
        self.measure("a.test", "slow.test")
        self.crash(lambda folder: (folder / "result.json").unlink())
        self.assertEqual(list((self.directory / "results").iterdir()), [])

    def test_a_damaged_record_costs_only_its_result_and_is_not_removed(self):
        damaged, whole = self.measure("a.test")["id"], self.measure("b.test")["id"]
        (self.directory / "results" / damaged / "result.json").write_text("{")
        self.boot()
        self.assertEqual([result["id"] for result in self.get("/results")], [whole])
        self.assertTrue((self.directory / "results" / damaged / "measurements.jsonl").exists())

    def test_a_newer_format_is_refused(self):
        path = self.directory / "results" / self.measure("a.test")["id"] / "result.json"
        path.write_text(json.dumps({"version": 2}))
        self.assertIn("newer Waypost", str(self.assertRaises(UserError, self.boot)))

    def test_the_latest_run_is_known_although_the_clock_went_back(self):
        self.measure("a.test")
        self.clock.rightNow -= 86400
        latest = self.measure("b.test")["id"]
        self.boot()
        self.assertEqual(self.get("/tests/web_connectivity")["results"], latest)


class StoredStateTests(OonidTestCase):
    """The fixture has a daily deck that was uploaded, and a nettest that kill -9 cut short."""

    def setUp(self):
        super().setUp()
        self.shut_down()
        shutil.copytree(DATA / "state" / "oonid", self.directory, dirs_exist_ok=True)
        self.clock.rightNow = 1_797_869_731 + 3600

    def test_every_release_opens_it(self):
        self.boot()
        killed, daily = self.get("/results")
        self.assertEqual(
            [(each["status"], each["counts"], each["submitted"]) for each in (killed, daily)],
            [("stopped", {"blocked": 1}, True), ("complete", {"blocked": 1, "ok": 1}, True)],
        )
        self.assertEqual((daily["deck_id"], daily["time_started"]), ("daily", "2026-12-21T16:15:31+00:00"))
        self.assertEqual(self.outside.inputs, ["http://forum.example:8846/"])
        self.assertEqual(
            [
                (each["input"], each["test_keys"]["blocking"], each["report_id"][-6:])
                for each in self.get(f"/results/{daily['id']}/nettest/web_connectivity")
            ],
            [
                ("http://news.example:8846/", "dns", "e6fbd1"),
                ("http://weather.example:8846/", False, "e6fbd1"),
            ],
        )
        self.assertIn("Blocked by DNS", self.get(f"/results/{daily['id']}")["verdicts"][0]["summary"])

        self.done(Deferred.fromCoroutine(self.control.schedule.start_due_deck()))
        self.assertEqual(self.web.calls, [])
        self.assertEqual([deck["id"] for deck in self.get("/decks")], ["daily", "deck-it"])
        self.assertEqual(self.run_deck("deck-it")["verdicts"][2]["input"], "http://giornale.example/")

    def test_a_newer_schedule_is_refused(self):
        (self.directory / "schedule.json").write_text('{"version": 2}')
        self.assertIn("newer Waypost", str(self.assertRaises(UserError, self.boot)))
