from base64 import b64decode, b64encode
from ipaddress import ip_address

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from ooniprobe_ctl.scrubbing import Scrubber

OWN = Scrubber([ip_address("198.51.100.7"), ip_address("2001:db8:1:2::7")])
UNKNOWING = Scrubber([])


class ScrubberTests(SynchronousTestCase):
    def test_the_probes_address_goes_from_any_field_in_any_spelling(self):
        for text, expected in [
            ("198.51.100.7:443", "[scrubbed]:443"),
            ("::ffff:198.51.100.7", "::ffff:[scrubbed]"),
            ("from%20198.51.100.7.", "from%20[scrubbed]."),
            ("host-198-51-100-7.isp.test", "host-[scrubbed].isp.test"),
            ("7.100.51.198.in-addr.arpa", "[scrubbed].in-addr.arpa"),
            ("[2001:DB8:1:2:0:0:0:7]:80", "[[scrubbed]]:80"),
            ("2001:db8:1:2::7a", "[scrubbed]"),
            ("ip=2001%3Adb8%3A1%3A2%3A%3A7&", "ip=[scrubbed]&"),
        ]:
            self.assertEqual(OWN.scrub({text: [{"any": text}]}), {expected: [{"any": expected}]})

    def test_other_addresses_stay_outside_a_servers_text(self):
        keys = {"ipv4": "198.51.100.70", "ip": "2001:db8:1:3::7", "time": "2027-01-15 08:00:00", "n": 7}
        self.assertEqual(OWN.scrub(keys), keys)

    def test_any_public_address_goes_from_a_servers_text(self):
        keys = {
            "body": "v4 203.0.113.9, v6 2a00:1:2::3: or 2a00:1:2:3:4:5:6:7:443 at 2027:12:01 via 10.10.34.34",
            "headers_list": [["X-Client", "203.0.113.9"]],
            "failure": "unknown_failure: read tcp 203.0.113.9:5000",
        }
        expected = {
            "body": "v4 [scrubbed], v6 [scrubbed] or [scrubbed] at 2027:12:01 via 10.10.34.34",
            "headers_list": [["X-Client", "[scrubbed]"]],
            "failure": "unknown_failure: read tcp [scrubbed]:5000",
        }
        self.assertEqual(UNKNOWING.scrub(keys), expected)

    def test_binary_data_is_scrubbed_inside_its_encoding(self):
        data = b"\xff\x00198.51.100.7\xfe"
        scrubbed = OWN.scrub({"sent": {"format": "base64", "data": b64encode(data).decode()}, "raw": data})
        self.assertEqual(
            [b64decode(scrubbed["sent"]["data"]), scrubbed["raw"]], [b"\xff\x00[scrubbed]\xfe"] * 2
        )

    def test_no_address_survives_in_any_surroundings(self):
        around = st.text("0123456789abcdef.:%-[]/ \n", max_size=12)

        @settings(max_examples=400, derandomize=True, deadline=None, database=None)
        @given(st.ip_addresses(v=4) | st.ip_addresses(network="2000::/3"), around, around)
        def check(address, before, after):
            scrubbed = Scrubber([address]).scrub({"field": f"{before}={address}/{after}"})["field"]
            self.assertTrue(address.is_loopback or "=[scrubbed]/" in scrubbed, scrubbed)

        check()
