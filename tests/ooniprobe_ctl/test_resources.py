"""Downloading lists and GeoIP files, and finding out where the probe is."""

import gzip
import json

from ooniprobe_ctl.consent import Consent
from tests.ooniprobe_ctl.rig import OonidTestCase
from tests.support.geoip import write_mmdb

LISTS = "http://lists.test"
HEADER = b"url,category_code,category_description,date_added,source,notes\n"
ADDRESS = "198.51.100.77"


class ResourceTestCase(OonidTestCase):
    def publish_lists(self, **sites):
        for name, site in sites.items():
            self.outside.pages[f"lists.test/{name.lower()}.csv"] = (
                HEADER + b"http://%s/,NEWS,News,,,\n" % site.encode()
            )

    def mmdb(self, record):
        write_mmdb(self.directory / "made.mmdb", {"198.51.100.0/24": record})
        return (self.directory / "made.mmdb").read_bytes()

    def install_geoip(self, **settings):
        """From DB-IP's addresses, where this month's ASN file has not appeared yet."""
        asn = {"autonomous_system_number": 64500, "autonomous_system_organization": "Example Net"}
        base = "download.db-ip.com/free/dbip"
        self.outside.pages[f"{base}-country-lite-2027-01.mmdb.gz"] = gzip.compress(
            self.mmdb({"country": {"iso_code": "IT"}})
        )
        self.outside.pages[f"{base}-asn-lite-2026-12.mmdb.gz"] = self.mmdb(asn)
        self.outside.pages["www.cloudflare.com/cdn-cgi/trace"] = f"fl=1\nip={ADDRESS}\nts=1\n".encode()
        self.boot(Consent("http://bouncer.test"), **settings)
        self.done(self.client.update_resources(inputs=False))

    def sites_of(self, deck):
        return [row["input"] for row in self.run_deck(deck, collector=False)["verdicts"] if row["input"]]


class ListTests(ResourceTestCase):
    def test_the_starter_list_serves_until_the_lists_are_downloaded(self):
        self.post("/decks", {"country": "IT"})
        self.post("/decks", {"country": "VA"})
        self.assertIn("https://www.torproject.org/", self.sites_of("deck-it"))
        self.boot(inputs_url=LISTS)
        self.publish_lists(GLOBAL="world.test", IT="italy.test")
        reply = self.request("POST", "/resources/update", {"update_geoIP": False, "update_inputs": True})
        self.assertEqual((reply.status, reply.body), (204, b""))
        self.assertEqual(self.sites_of("deck-it"), ["http://italy.test/", "http://world.test/"])
        self.assertEqual(self.sites_of("deck-va"), ["http://world.test/"])

    def test_a_new_deck_fetches_its_list_if_it_can(self):
        self.boot(inputs_url=LISTS)
        self.assertEqual(self.post("/decks", {"country": "FR"}), {"deck_id": "deck-fr"})
        self.publish_lists(GLOBAL="world.test", CN="china.test")
        self.post("/decks", {"country": "CN"})
        self.assertEqual(self.sites_of("deck-cn"), ["http://china.test/", "http://world.test/"])

    def test_a_failed_update_replaces_nothing(self):
        self.boot(inputs_url=LISTS)
        self.publish_lists(GLOBAL="world.test", IT="italy.test")
        self.post("/decks", {"country": "IT"})
        self.publish_lists(GLOBAL="newer.test")
        for page in (
            (500, b""),
            b"",
            HEADER,
            b"<html>\nhttp://login.test/",
            (302, b"/it.csv"),
            (302, b"file:///etc/hosts"),
        ):
            self.outside.pages["lists.test/it.csv"] = page
            status, message = self.refusal("POST", "/resources/update", {"update_inputs": True})
            self.assertEqual((status, f"{LISTS}/it.csv" in message), (503, True), message)
        self.assertEqual(self.sites_of("deck-it"), ["http://italy.test/", "http://world.test/"])
        self.assertFalse((self.directory / "downloads").exists())

    def test_redirects_are_followed_but_not_out_of_https(self):
        self.publish_lists(moved="world.test")
        self.outside.pages["lists.test/global.csv"] = (302, b"http://lists.test/moved.csv")
        self.boot(inputs_url="https://lists.test")
        self.assertIn("plain HTTP", self.refusal("POST", "/resources/update", {"update_inputs": True})[1])
        self.boot(inputs_url=LISTS)
        self.done(self.client.update_resources(geoip=False))
        self.assertTrue(self.get("/status")["resources"]["lists"])

    def test_the_arguments(self):
        for fields in ({}, {"update_geoIP": "yes"}, {"update_geoIP": False, "update_geoip": True}):
            status, message = self.refusal("POST", "/resources/update", fields)
            self.assertEqual((status, "update_geoip" in message.lower()), (400, True))
        self.done(self.client.update_resources(geoip=False, inputs=False))
        self.assertEqual(self.outside.asked, [])


class LocationTests(ResourceTestCase):
    def test_a_measurement_names_the_network_and_never_the_address(self):
        self.install_geoip()
        self.web.keys = {"queries": [{"ipv4": ADDRESS}], "body": f"You are {ADDRESS}."}
        self.measure(f"http://{ADDRESS}/")
        ((_, measurement),) = self.outside.collected
        self.assertEqual(
            [
                measurement[key]
                for key in ("probe_cc", "probe_asn", "probe_network_name", "resolver_ip", "input")
            ],
            ["IT", "AS64500", "Example Net", "192.0.2.53", "http://[scrubbed]/"],
        )
        self.assertNotIn(ADDRESS, json.dumps(measurement))
        self.assertEqual(self.web.calls[0][0].asn_of("198.51.100.1"), 64500)

    def test_the_country_is_detected_by_the_second_service_if_the_first_is_blocked(self):
        self.install_geoip()
        self.outside.pages["www.cloudflare.com/cdn-cgi/trace"] = b"<h1>Blocked</h1>"
        self.outside.pages["geoip.ubuntu.com/lookup"] = f"<Response><Ip>{ADDRESS}</Ip></Response>".encode()
        self.assertEqual(self.post("/decks"), {"deck_id": "deck-it"})

    def test_a_deck_may_ask_for_the_list_of_wherever_the_probe_is(self):
        self.install_geoip(inputs_url=LISTS)
        deck = "tasks: [{ooni: {test_name: web_connectivity, file: '$citizenlab_${probe_cc}_urls'}}]"
        (self.directory / "decks" / "here.yaml").write_text(deck)
        self.assertEqual(self.sites_of("here"), [])
        self.publish_lists(GLOBAL="world.test", IT="italy.test")
        self.done(self.client.update_resources(geoip=False))
        self.assertEqual(self.sites_of("here"), ["http://italy.test/"])

    def test_a_failed_lookup_gives_the_deck_for_any_country_and_a_warning(self):
        self.boot(Consent("http://bouncer.test"))
        self.assertEqual(self.post("/decks"), {"deck_id": "deck-zz"})
        summary = self.run_deck("deck-zz")
        self.assertEqual((summary["status"], summary["probe_cc"]), ("complete", "ZZ"))
        (warning,) = summary["warnings"]
        self.assertIn("country and network are unknown: couldn't fetch", warning)

    def test_a_deck_that_cannot_be_written_is_500(self):
        (self.directory / "decks" / "deck-it.yaml").mkdir()
        status, message = self.refusal("POST", "/decks", {"country": "IT"})
        self.assertEqual((status, message), (500, "Internal Error - oonideckgen: Is a directory"))

    def test_a_lab_looks_nothing_up(self):
        self.assertEqual(self.post("/decks"), {"deck_id": "deck-zz"})
        self.run_deck("deck-zz")
        self.assertEqual({url.partition("/")[0] for url in self.outside.asked}, {"127.0.0.1:8843"})
        self.assertIsNone(self.web.calls[0][0].resolver_ip)

    def test_a_damaged_database_leaves_the_old_one_in_use(self):
        self.install_geoip()
        name = "download.db-ip.com/free/dbip-country-lite-2027-01.mmdb.gz"
        for damaged in (self.outside.pages[name][:-20], b"<html>", b""):
            self.outside.pages[name] = damaged
            self.assertEqual(self.refusal("POST", "/resources/update", {"update_geoIP": True})[0], 503)
        self.boot(Consent("http://bouncer.test"))
        self.assertEqual(self.measure("a.test")["probe_cc"], "IT")
