"""The routes' formats, and what they refuse."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st

from routing.invariant import Receipt, TokenVerifier
from routing.invariant.broker import IDS_PER_PAGE
from routing.invariant.messages import parse_claim, place
from tests.routing.invariant.world import ALICE, AWAY, BOB, HOME, BrokerCase


class FormatTests(BrokerCase):
    def test_the_id_is_bare_hex_whatever_is_accepted(self):
        for path in ("/id", "/id/"):
            reply = self.get(path, "application/json")
            self.assertRegex(reply.body, rb"\A[0-9a-f]{64}\Z")
            self.assertEqual(reply.header("content-type"), "text/plain; charset=utf-8")

    def test_the_receipt_verifies_the_tokens_of_lookups(self):
        receipt = json.loads(self.register().body)
        self.assertEqual(receipt["id"], self.get("/id/").body.decode())
        verifier = TokenVerifier(ALICE, Receipt(**receipt))
        first, second = (verifier.verify(self.locate().token) for _ in range(2))
        self.assertTrue(receipt["minnonce"] <= first.nonce < second.nonce < 2**53)
        self.assertEqual(first.expiry, 0)

    def test_a_location_in_json(self):
        self.register(id=ALICE.upper(), ttl=5000)
        for path in (f"/broker/location/{ALICE}", f"/broker/location/{ALICE.upper()}/"):
            reply = self.get(path, "*/*")
            location = json.loads(reply.body)
            self.assertRegex(location.pop("token"), "^[0-9a-f]{160}$")
            self.assertEqual(location, {"id": ALICE, "url": HOME, "urls": [HOME], "ttl": 5000})
            self.assertEqual(reply.header("cache-control"), "no-store")

    def test_a_location_in_text(self):
        self.register(ttl=5000)
        body = self.get(f"/broker/location/{ALICE}", "text/plain").body.decode()
        self.assertRegex(body, rf"\AID: {ALICE}\nURL: {HOME}\nTTL: 5000\nTOKEN: [0-9a-f]+\Z")

    def test_negotiation(self):
        self.register(kind="find")
        for path in (f"/broker/location/{ALICE}", "/broker/servers/find/"):
            for accept, expected in [
                (None, "application/json"),
                ("text/*", "text/plain"),
                ("application/json;q=0.2, text/plain;q=0.8", "text/plain"),
                ("text/plain;q=0.1, */*", "application/json"),
                ("application/json;q=0, */*", "text/plain"),
            ]:
                self.assertEqual(self.get(path, accept).header("content-type").partition(";")[0], expected)
            for accept in ("image/png", "*/*;q=0"):
                self.assertEqual(self.get(path, accept).status, 406)

    def test_lists_by_kind_under_both_names(self):
        self.servers.update({AWAY: BOB, "http://anonymous.example": "c" * 64})
        self.register(AWAY, id=BOB, kind="café 100%")
        self.register(kind="café 100%")
        self.register("http://anonymous.example", id="c" * 64)
        for name in ("servers", "registered"):
            for slash in ("", "/"):
                path = f"/broker/{name}/caf%C3%A9%20100%25{slash}"
                self.assertEqual(json.loads(self.get(path).body), [ALICE, BOB])
                self.assertEqual(self.get(path, "text/plain").body.decode(), f"{ALICE}\n{BOB}")
        self.assertEqual(self.result(self.client.servers("café 100%")), [ALICE, BOB])
        self.assertEqual(self.get("/broker/servers/None").body, b"[]")
        self.assertEqual(self.get("/broker/servers/None", "text/plain").body, b"")

    def test_a_list_of_several_pages(self):
        ids = [f"{number:064x}" for number in range(2 * IDS_PER_PAGE + 1)]
        sql = "INSERT INTO servers VALUES (?, '', '', 'many', 0, 0, 0, 0, 0, 0, 0)"
        self.database.connection.executemany(sql, zip(ids))
        self.assertEqual(self.result(self.client.servers("many")), ids)
        self.assertEqual(self.get("/broker/servers/many", "text/plain").body.decode().split("\n"), ids)

    def test_metrics_count_outcomes(self):
        self.register()
        self.register(AWAY)
        self.locate(BOB)
        self.wait(1)
        lines = self.get("/prometheus").body.decode().splitlines()
        for line in (
            "invariant_servers 1.0",
            'invariant_registrations_total{outcome="accepted"} 1.0',
            'invariant_registrations_total{outcome="refused"} 1.0',
            'invariant_lookups_total{outcome="unknown"} 1.0',
        ):
            self.assertIn(line, lines)


class BadInputTests(BrokerCase):
    def test_ids_and_kinds_in_paths(self):
        self.assertEqual(self.get(f"/broker/location/{BOB}").status, 404)
        for bad in ("abc", ALICE + "0", "g" * 64, ALICE + "%0A", "%00", "%D9%A0" * 64):
            self.assertEqual(self.get(f"/broker/location/{bad}").status, 400, bad)
        for bad in ("%00", "k" * 129, "a%0Ab"):
            self.assertEqual(self.get(f"/broker/servers/{bad}").status, 400, bad)

    def test_other_methods(self):
        self.assertEqual(self.get("/broker/register/").status, 405)
        self.assertEqual(self.result(self.begin("POST", "/id/", b"")).status, 405)

    def test_malformed_bodies(self):
        deep = b'{"id": "", "x": ' + b"[" * 30_000
        for body in (b"", b"[]", b"null", b"{", b"{}", b'{"id": "\xff"}', b'{"id": "\\ud800"}', deep):
            self.assertEqual(self.result(self.begin("POST", "/broker/register", body)).status, 400, body[:20])

    def test_malformed_fields_are_refused_before_any_fetch(self):
        urls = [
            "",
            "file:///x",
            "ftp://h",
            "http://",
            "http://u:p@h",
            "http://h?q",
            "http://h/#f",
            "http://h:0",
        ]
        urls += ["http://h:65536", "http://h/\nTOKEN: x", "http://h\n", "http://é.example", "http://[1.2]"]
        urls += ["http://h\\@i", f"http://h/{'x' * 2000}", [], [1], None, [f"http://h{n}" for n in range(17)]]
        cases = [{"url": url} for url in urls]
        cases += [{"id": value} for value in ("", "ab", 7, None)]
        cases += [{"ttl": value} for value in (-1, 1.5, "5", True, 10**30)]
        cases += [{"kind": value} for value in ("a/b", "\0", "..", "k" * 129, 5)]
        for fields in cases:
            self.assertEqual(self.register(**fields).status, 400, fields)
        self.assertEqual((self.asked, self.locate()), ([], None))


_JSON = st.recursive(st.none() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=3)
_URLS = st.text("ab.:[]/@%?#01 \n\\", max_size=12).map("http://".__add__)
_FIELDS = {"url": _URLS | _JSON, "urls": st.lists(_URLS, max_size=2), "kind": _JSON, "ttl": _JSON}


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.binary()
    | st.fixed_dictionaries({"id": st.just(ALICE)}, optional=_FIELDS).map(json.dumps).map(str.encode)
)
def test_any_body_is_a_sound_claim_or_a_value_error(body):
    try:
        claim = parse_claim(body)
    except ValueError:
        return
    assert " ".join(claim.urls).split() == list(claim.urls)
    assert all(place(place(url)) == place(url) for url in claim.urls)
