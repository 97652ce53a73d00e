"""Legacy deck files, their lists of URLs, and their schedule."""

import contextlib

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet.defer import Deferred

from daemonkit.errors import UserError
from ooniprobe_ctl.decks.deckfile import read_deck
from ooniprobe_ctl.decks.schedule import DAY
from ooniprobe_ctl.urllists import derive_inputs, list_lines
from tests.ooniprobe_ctl.rig import OonidTestCase

OLDER = """\
- options:
    annotations: site:cafe, line:dsl
    collector: null
    no-collector: 0
    pcapfile: null
    subargs: [-f, /home/old/decks/hosts.txt, --timeout=4, -x, y]
    test_file: blocking/dns_consistency
- options: {subargs: [], test_file: manipulation/traceroute}
- options: {subargs: [], test_file: manipulation/http_invalid_request_line.py}
"""
NEWER = """\
---
name: Café
description: Sites that I read
schedule: @daily
tasks:
- name: One page
  ooni:
    test_name: web_connectivity
    url: https://one.test/
    annotations: {site: NO}
- ooni:
    test_name: web_connectivity
    file: hosts.txt
"""
FUZZ = settings(max_examples=150, derandomize=True, deadline=None, database=None)


class DeckFileTests(OonidTestCase):
    def save(self, content, name="mine.yaml"):
        (self.directory / "decks" / "hosts.txt").write_text("a.test\n")
        path = self.directory / "decks" / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def measured(self):
        return self.get(f"/results/{self.run_deck()['id']}/measurements")

    def test_the_older_form(self):
        self.save(OLDER, "mine.deck")
        (deck,) = self.get("/decks")
        self.assertEqual(deck["nettests"], ["dns_consistency", "http_invalid_request_line"])
        self.assertEqual(["'x'" in deck["warnings"][0], "traceroute" in deck["warnings"][1]], [True, True])
        first, second = self.measured()
        self.assertEqual(
            (first["input"], first["annotations"]["line"], second["input"]), ("http://a.test/", "dsl", None)
        )
        self.assertEqual(self.nettests["dns_consistency"].calls[0][2], {"timeout": 4})

    def test_the_newer_form_however_it_is_saved(self):
        for content in (
            NEWER.encode(),
            NEWER.replace("\n", " \t\r\n").encode("utf-8-sig"),
            NEWER.encode("utf-16"),
            NEWER.replace(" ", "\u00a0").encode(),
            b"# r\xe9sum\xe9\n" + NEWER.replace("name:", "Name:").replace("@daily", "'@DAILY'").encode(),
        ):
            self.save(content)
            (deck,) = self.get("/decks")
            self.assertEqual((deck["name"], deck["schedule"]), ("Café", "@daily"))
            first, second = self.measured()
            self.assertEqual((first["annotations"]["site"], second["input"]), ("NO", "http://a.test/"))

    def test_a_broken_deck_says_why_and_costs_only_itself(self):
        self.write_deck("whole")
        for content, cause in [
            ("tasks:\n- ooni: {\n", "mine.yaml:3: not valid YAML"),
            (NEWER.encode("latin-1"), "mine.yaml:2: this line is not UTF-8"),
            ("", "mine.yaml: the file is empty"),
            ("a.test", "must be a mapping"),
            ("tasks:\n\t- ooni:", "mine.yaml:2: not valid YAML: indent with spaces"),
            ("tasks: [{ooni: {file: a}}]", "task 1: it has no test_name"),
            ("tasks: [{ooni: {test_name: http_headers, timeout: never}}]", "'timeout'"),
            ("collector: gopher://a.test\n" + NEWER[4:], "collector: expected"),
            ("tasks: [{ooni: {test_name: whatsapp}}]", "none of this deck's nettests"),
            ("[" * 5000, "nests too deeply"),
            ("#" * 300_000, "larger than the limit"),
        ]:
            self.save(content)
            self.assertEqual([deck["id"] for deck in self.get("/decks")], ["whole"])
            status, message = self.refusal("POST", "/decks/mine/start")
            self.assertEqual((status, cause in message), (500, True), message)

    def test_tags_build_no_objects(self):
        self.save("name: !!python/name:os.getcwd plain\n" + NEWER.partition("read\n")[2])
        self.assertEqual(self.get("/decks")[0]["name"], "plain")

    def test_inputs_come_only_from_the_decks_folder_or_inputs(self):
        (self.directory / "private").write_text("secret.test\n")
        (self.directory / "decks" / "link").symlink_to(self.directory / "private")
        for name in ("../private", self.directory / "private", "link", ".", "$tor_bridge_lines"):
            self.save(NEWER.replace("hosts.txt", str(name)))
            self.assertIn("unable to find input file", self.refusal("POST", "/decks/mine/start")[1])
        (self.directory / "inputs" / "tor_bridge_lines.txt").write_text("192.0.2.1:443\n")
        self.assertEqual(self.measured()[1]["input"], "http://192.0.2.1:443/")

    def test_any_file_gives_a_deck_or_a_users_error(self):
        pieces = st.sampled_from(
            [*OLDER.split(" "), *NEWER.split(" "), "&a", "*a", "{", "]", '"\\ud800"', '"\\U9fffffff"']
        )

        @FUZZ
        @given(
            st.sampled_from([OLDER, NEWER]),
            st.lists(st.tuples(st.integers(0, 60), pieces | st.text(max_size=3)), max_size=3),
        )
        def check(text, edits):
            words = text.split(" ")
            for place, piece in edits:
                words[place % len(words)] = piece
            with contextlib.suppress(UserError):
                self.assertTrue(read_deck(self.save(" ".join(words)), self.nettests).steps)
            self.get("/decks")

        check()


class UrlListTests(OonidTestCase):
    def inputs(self, content):
        self.write_deck()
        (self.directory / "decks" / "mine.txt").write_bytes(content)
        summary = self.run_deck(collector=False)
        return [row["input"] for row in summary["verdicts"]], summary["warnings"]

    def test_lists_as_people_save_them(self):
        for content in (
            "http://a.test/\nhttp://пример.test/#top\n".encode(),
            '# mine\r\n\r\n a.test # first\r\n"http://пример.test/#top"'.encode("utf-8-sig"),
            "a.test\rhttp://пример.test/#top\r".encode("utf-16"),
            'url,category_code,notes\nhttp://a.test/,NEWS,"one, two"\nhttp://пример.test/#top,,\n'.encode(),
            "My sites;\nCode;URL\nNEWS; a.test\n;\nNEWS;http://пример.test/#top\n".encode(),
        ):
            self.assertEqual(
                self.inputs(content), (["http://a.test/", "http://пример.test/#top"], []), content
            )

    def test_a_line_with_the_word_url_does_not_make_a_table(self):
        for line in ("http://b.test/?fields=id,url", "b.test/?a;url", "# name, url"):
            inputs, warnings = self.inputs(f"a.test\n{line}\nc.test".encode())
            self.assertEqual((inputs[0], inputs[-1], warnings), ("http://a.test/", "http://c.test/", []))

    def test_a_line_in_a_code_page_is_named(self):
        inputs, (warning,) = self.inputs("a.test\nb.test/café\n".encode("cp1252"))
        self.assertEqual(inputs, ["http://a.test/"])
        self.assertIn("Line 2 of mine.txt was left out: this line is not UTF-8", warning)

    def test_a_list_that_is_empty_or_not_downloaded_is_a_warning(self):
        self.assertIn("since mine.txt is empty", self.inputs(b"url,notes\n")[1][0])
        summary = self.run_deck(self.post("/decks", {"country": "IT"})["deck_id"])
        self.assertIn("since no list for Italy is downloaded", summary["warnings"][0])

    def test_only_so_many_bad_lines_are_named(self):
        inputs, warnings = self.inputs(b"not a url\n" * 50 + b"a.test")
        self.assertEqual((inputs, len(warnings)), (["http://a.test/"], 21))
        self.assertIn("30 more lines", warnings[-1])

    def test_two_spellings_are_measured_once_but_a_repeated_line_twice(self):
        self.assertEqual(self.inputs(b"a.test\nhttp://a.test/\na.test")[0], ["http://a.test/"] * 2)

    def test_any_line_leaves_its_neighbours_alone(self):
        @FUZZ
        @given(st.text(max_size=40) | st.from_regex(r"https?://[\w\[\]:@.%-]{0,12}", fullmatch=True))
        def check(line):
            usable = derive_inputs(list_lines(f"first.test\n{line}\nlast.test"), self.web.parse_input).usable
            self.assertEqual((usable[0], usable[-1]), ("http://first.test/", "http://last.test/"))

        check()


class ScheduleTests(OonidTestCase):
    def check(self, after=60):
        self.settle(after)
        self.done(Deferred.fromCoroutine(self.control.schedule.start_due_deck()))
        return [target for _, target, _ in self.web.calls]

    def test_once_a_day_across_restarts_and_deletions(self):
        self.write_deck(heading="schedule: '@daily'")
        self.write_deck("by-hand", ["b.test"])
        self.assertEqual(self.check(), ["http://a.test/"])
        self.done(self.client.delete(self.get("/results")[0]["id"]))
        self.boot()
        self.assertEqual(len(self.check(DAY - 1)), 1)
        self.assertEqual(len(self.check()), 2)

    def test_a_due_deck_waits_for_the_running_one(self):
        self.write_deck(heading="schedule: '@daily'")
        self.write_deck("by-hand", ["slow.test"])
        self.post("/decks/by-hand/start")
        self.assertEqual(self.check(), ["http://slow.test/"])
        self.web.release()
        self.assertEqual(self.check(), ["http://slow.test/", "http://a.test/"])
