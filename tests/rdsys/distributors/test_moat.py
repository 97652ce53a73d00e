import json
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st
from treq.testing import StubTreq
from twisted.web.resource import Resource

from daemonkit.fetch import FetchError, fetch
from daemonkit.geoip import GeoIP
from rdsys.distributors.moat import Advice, Bridges, MoatClient, MoatError, Setting
from rdsys.distributors.moat.advisor import Advisor, Policy
from rdsys.distributors.moat.api import MoatApi
from rdsys.distributors.moat.builtin import BuiltinBridges, Lines
from rdsys.distributors.rotation import Bridge, Rotation
from tests.rdsys.distributors import support
from tests.rdsys.distributors.support import SETTINGS, obfs4
from tests.support.geoip import write_tor_geoip

IN_RUSSIA, IN_SWEDEN, NOWHERE = "10.1.0.1", "10.2.0.1", "10.3.0.1"
SNOWFLAKE = "snowflake 192.0.2.3:80 2B280B23E1107BB62ABFC40DDCC8824814F80A72"
BUILTIN = {"snowflake": [SNOWFLAKE], "obfs4": [f"obfs4 public {number}" for number in range(8)]}
POOLED = Setting(Bridges("obfs4", "bridgedb"))
COUNTRIES = {
    "ru": Advice((POOLED, Setting(Bridges("snowflake", "builtin")))),
    "ir": Advice((Setting(Bridges("vanilla", "bridgedb")), POOLED)),
    "tm": Advice((Setting(Bridges("snowflake", "builtin", ("snowflake for tm",))),)),
}


def first_lines(advice):
    return set(advice.settings[0].bridges.bridge_strings)


class MoatTests(support.PoolTestCase):
    def setUp(self):
        super().setUp()
        pool = self.start_pool()
        self.backend.send(new=[obfs4(1), obfs4(2, blocked_in=("ru",))])
        geoip = GeoIP([write_tor_geoip(self.folder / "geoip", {"10.1.0.0/16": "RU", "10.2.0.0/16": "SE"})])
        dummies = Rotation(SETTINGS.key, SETTINGS.schedule, [Bridge("obfs4", "", "obfs4 dummy")])
        builtin = BuiltinBridges(self.clock, None, self.cache("builtin.json", Lines), BUILTIN)
        self.advisor = Advisor(
            self.clock, Policy(COUNTRIES, Advice((POOLED,)), geoip, [], dummies), pool, builtin
        )
        self.http = StubTreq(MoatApi(self.advisor, trusted_hops=1).resource())
        self.client = MoatClient(self.clock, "http://moat/moat/", http=self.http)

    def exchange(self, path, body=None, address=NOWHERE, method="POST"):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"x-forwarded-for": address}
        return self.successResultOf(
            fetch(self.http, self.clock, method, f"http://moat{path}", body=data, headers=headers)
        )

    def ask(self, name, body=None, address=NOWHERE, method="POST", prefix="/moat"):
        reply = self.exchange(f"{prefix}/circumvention/{name}", body, address, method)
        self.assertEqual((reply.status, reply.header("content-type")), (200, "application/json"))
        self.assertEqual(reply.header("cache-control"), "no-store")
        return json.loads(reply.body)

    def code(self, *arguments, **options):
        (error,) = self.ask(*arguments, **options)["errors"]
        self.assertEqual(set(error), {"code", "detail"})
        return error["code"]

    def test_settings_in_the_maps_order_however_they_are_asked_for(self):
        expected = {
            "settings": [
                {"bridges": {"type": "obfs4", "source": "bridgedb", "bridge_strings": [obfs4(1).line]}},
                {"bridges": {"type": "snowflake", "source": "builtin", "bridge_strings": [SNOWFLAKE]}},
            ],
            "country": "ru",
        }
        as_tor_browser = {"transports": ["snowflake", "meek-azure", "obfs4", "vanilla"], "country": None}
        for body in (None, b"null", {}, {"country": "", "transports": []}, as_tor_browser):
            self.assertEqual(self.ask("settings", body, IN_RUSSIA), expected)
        self.assertEqual(self.ask("settings", None, IN_RUSSIA, "GET", "/meek/moat"), expected)
        self.assertEqual(self.ask("settings", {"country": "RU", "future": 1}, IN_SWEDEN), expected)

    def test_a_bridge_is_withheld_only_where_it_is_blocked(self):
        both = {obfs4(1).line, obfs4(2).line}
        self.assertEqual(first_lines(self.successResultOf(self.client.settings("ir", ["obfs4"]))), both)
        for address, expected in {IN_RUSSIA: {obfs4(1).line}, IN_SWEDEN: both, NOWHERE: both}.items():
            reply = self.ask("defaults", None, address)
            self.assertEqual(list(reply), ["settings"])
            self.assertEqual(set(reply["settings"][0]["bridges"]["bridge_strings"]), expected)

    def test_a_country_that_needs_nothing(self):
        self.assertEqual(
            self.ask("settings", {"transports": ["x"]}, IN_SWEDEN), {"settings": [], "country": "se"}
        )

    def test_an_entry_with_no_lines_has_no_list_for_tor_browser_to_apply(self):
        entry = self.ask("settings", {"country": "ir"})["settings"][0]
        self.assertEqual(entry, {"bridges": {"type": "vanilla", "source": "bridgedb"}})

    def test_an_entry_keeps_its_own_lines(self):
        self.assertEqual(first_lines(self.successResultOf(self.client.settings("tm"))), {"snowflake for tm"})

    def test_refusals(self):
        self.assertEqual(self.code("settings"), 406)
        self.assertEqual(self.code("settings", {"country": "ru", "transports": ["meek"]}), 404)
        self.assertEqual(self.code("defaults", {"transports": ["meek"]}), 404)
        self.assertEqual(self.code("settings", method="DELETE"), 405)
        self.assertEqual(self.code("nothing"), 404)
        self.assertEqual(self.exchange("/elsewhere").status, 404)

    def test_bad_bodies(self):
        deep = b'{"x":' + b"[" * 9000
        for name in ("settings", "defaults", "builtin"):
            for body in (b"{", b"\xff", deep, [], {"transports": "obfs4"}, {"transports": ["x"] * 65}):
                self.assertEqual(self.code(name, body, IN_RUSSIA), 400)
        for country in (7, "russia", "<b", "\ud800"):
            self.assertEqual(self.code("settings", {"country": country}), 400)

    def test_any_body_gets_advice_or_moats_own_error(self):
        value = st.none() | st.integers() | st.text() | st.sampled_from(["ru", "obfs4"])

        @settings(derandomize=True, deadline=None, database=None)
        @given(
            st.binary() | st.dictionaries(st.sampled_from(["country", "transports"]), value | st.lists(value))
        )
        def check(body):
            reply = self.ask("settings", body)
            self.assertTrue("settings" in reply or reply["errors"][0]["code"] in (400, 404, 406))

        check()

    def test_without_a_shim_token_the_bridges_are_dummies(self):
        self.advisor.policy = replace(self.advisor.policy, shim_tokens=[b"one", b"two"])
        for token, expected in {"": "obfs4 dummy", "tw": "obfs4 dummy", "two": obfs4(1).line}.items():
            client = MoatClient(self.clock, "http://moat/moat", http=self.http, shim_token=token)
            self.assertEqual(first_lines(self.successResultOf(client.settings("ru"))), {expected})
            self.assertIn(expected, first_lines(self.successResultOf(client.defaults())))

    def test_map_and_countries(self):
        self.assertEqual(self.successResultOf(self.client.map()), COUNTRIES)
        self.assertEqual(self.successResultOf(self.client.countries()), ["ru", "ir", "tm"])
        # Tor Browser tells whether the internet works, and checks its clock, by this request.
        self.assertEqual(self.exchange("/moat/circumvention/countries", method="HEAD").status, 200)

    def test_builtin_is_filtered_and_shuffled(self):
        self.assertEqual(
            self.successResultOf(self.client.builtin(["snowflake", "x"])), {"snowflake": [SNOWFLAKE]}
        )
        orders = {tuple(self.successResultOf(self.client.builtin())["obfs4"]) for _ in range(5)}
        self.assertGreater(len(orders), 1)
        self.assertEqual({frozenset(order) for order in orders}, {frozenset(BUILTIN["obfs4"])})

    def test_the_clients_errors(self):
        self.assertEqual(self.failureResultOf(self.client.settings(), MoatError).value.code, 406)
        portal = MoatClient(self.clock, "http://moat", http=StubTreq(CaptivePortal()))
        self.failureResultOf(portal.settings(), FetchError)

    def test_metrics_count_requests_and_name_no_country(self):
        self.ask("settings", None, IN_RUSSIA)
        self.ask("settings")
        metrics = self.exchange("/prometheus", method="GET").body.decode()
        for sample in (
            'rdsys_moat_requests_total{code="200",endpoint="settings"} 1.0',
            'rdsys_moat_requests_total{code="406",endpoint="settings"} 1.0',
            'rdsys_distributor_bridges{transport="obfs4"} 2.0',
            "rdsys_distributor_backend_connected 1.0",
        ):
            self.assertIn(sample, metrics)
        self.assertNotIn('"ru"', metrics)


class CaptivePortal(Resource):
    isLeaf = True

    def render_POST(self, request):
        return b"<html>"
