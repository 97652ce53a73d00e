import io
import json
from dataclasses import replace
from urllib.request import urlopen

import zxingcpp
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from treq.testing import StubTreq

from daemonkit.fetch import fetch
from daemonkit.geoip import GeoIP
from rdsys.distributors.https.api import BridgePages, Offer
from rdsys.distributors.https.languages import Languages
from rdsys.distributors.https.qr import qr_code
from tests.rdsys.distributors import support
from tests.rdsys.distributors.support import obfs4, vanilla
from tests.support.geoip import write_tor_geoip


class PageTests(support.PoolTestCase):
    def setUp(self):
        super().setUp()
        pool = self.start_pool()
        two_addresses = vanilla(4, or_addresses=(("2001:db8::4", 9002),))
        self.backend.send(
            new=[obfs4(1), obfs4(2, blocked_in=("ru",)), obfs4(3, "2001:db8::3"), two_addresses]
        )
        geoip = GeoIP([write_tor_geoip(self.folder / "geoip", {"10.1.0.0/16": "RU"})])
        self.api = BridgePages(
            self.clock, Offer(("vanilla", "obfs4"), geoip, Languages()), pool, trusted_hops=1
        )

    def get(self, path, status=200, address="10.2.0.1", method="GET"):
        http, headers = StubTreq(self.api.resource()), {"x-forwarded-for": address}
        reply = self.successResultOf(fetch(http, self.clock, method, f"http://site{path}", headers=headers))
        self.assertEqual((reply.status, reply.header("content-type")), (status, "text/html; charset=utf-8"))
        self.assertEqual((reply.header("cache-control"), reply.header("set-cookie")), ("no-store", None))
        return reply.body.decode()

    def lines(self, query, **options):
        return set(support.lines_on(self.get(f"/bridges{query}", **options)))

    def test_transport_and_address_family(self):
        self.assertEqual(self.lines(""), {obfs4(1).line, obfs4(2).line})
        self.assertEqual(self.lines("?transport=OBFS4&ipv6=no"), {obfs4(1).line, obfs4(2).line})
        self.assertEqual(self.lines("?transport=obfs4&ipv6=yes"), {obfs4(3, "2001:db8::3").line})
        self.assertEqual(self.lines("?transport=vanilla"), {vanilla(4).line})
        self.assertEqual(self.lines("?transport=vanilla&ipv6=yes"), {f"[2001:db8::4]:9002 {4:040X}"})

    def test_a_bridge_that_is_blocked_at_the_visitors_address_is_skipped(self):
        self.assertEqual(self.lines("", address="10.1.0.1"), {obfs4(1).line})

    def test_no_bridges(self):
        self.backend.send(gone=[vanilla(4)])
        page = self.get("/bridges?transport=vanilla")
        self.assertIn("No bridges are available", page)
        self.assertNotIn("<img", page)

    def test_a_line_too_long_for_a_qr_code_is_still_given(self):
        long = obfs4(5, "2001:db8::5", "cert=" + "a" * 4000)
        self.backend.send(new=[long])
        self.assertIn(long.line, self.lines("?ipv6=yes"))

    def test_bad_requests_get_a_page_that_names_the_cause_and_repeats_nothing(self):
        for path, status, cause in [
            ("/bridges?transport=%3Cevil%3E", 400, "one of: vanilla, obfs4"),
            ("/bridges?transport=%FF&lang=%FF", 400, "not UTF-8"),
            ("/bridges?ipv6=evil", 400, "yes or no"),
            ("/evil?lang=%22evil", 404, "no such page"),
        ]:
            page = self.get(path, status)
            self.assertIn(cause, page)
            self.assertNotIn("evil", page)
        self.assertIn("takes only GET", self.get("/bridges", 405, method="POST"))

    def test_metrics_count_requests_by_outcome(self):
        self.backend.send(gone=[vanilla(4)])
        for query in ("", "", "?transport=vanilla"):
            self.lines(query)
        for transport, outcome, count in [("obfs4", "given", 2), ("vanilla", "none", 1)]:
            labels = {"transport": transport, "outcome": outcome}
            self.assertEqual(self.api.registry.get_sample_value("rdsys_https_requests_total", labels), count)

    def test_a_translation_is_text(self):
        (self.folder / "de.po").write_text('msgid "Language"\nmsgstr "\\"><script>{{ 1 }}%s"\n')
        self.api.offer = replace(self.api.offer, languages=Languages([self.folder]))
        self.assertIn('"&#34;&gt;&lt;script&gt;{{ 1 }}%s"', self.get("/?lang=de"))


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.lists(st.text(st.characters(min_codepoint=32, max_codepoint=126), min_size=1), min_size=1))
def test_a_qr_code_of_any_size_scans_as_its_lines(lines):
    with urlopen(qr_code(lines)) as png:
        (code,) = zxingcpp.read_barcodes(Image.open(io.BytesIO(png.read())), zxingcpp.QRCode)
    assert json.loads(code.text) == lines
