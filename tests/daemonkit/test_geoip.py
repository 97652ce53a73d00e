import gzip
import random
from ipaddress import ip_address

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daemonkit.geoip import GeoIP, Location, tor_files
from daemonkit.textfile import FileError
from tests.support import needs
from tests.support.geoip import write_mmdb, write_tor_geoip

COUNTRIES = {"192.0.2.0/25": "IT", "198.51.100.0/24": "??", "2001:db8::/126": "IR"}


def test_ranges_include_both_ends_and_nothing_more(tmp_path):
    geoip = GeoIP([write_tor_geoip(tmp_path / "geoip", COUNTRIES)])
    expected = {
        "192.0.1.255": None,
        "192.0.2.0": "IT",
        "192.0.2.127": "IT",
        "::ffff:192.0.2.1": "IT",
        "192.0.2.128": None,
        "198.51.100.1": None,
        "::1": None,
        "2001:db8::": "IR",
        "2001:db8::3%eth0": "IR",
        "2001:db8::4": None,
        "example.org": None,
        "1.2.3.4\0": None,
        None: None,
    }
    assert {address: geoip.country(address) for address in expected} == expected


def test_only_a_file_that_has_changed_is_parsed_again(tmp_path):
    path = write_tor_geoip(tmp_path / "geoip", {"192.0.2.0/24": "IT"})
    first = GeoIP([path])
    assert GeoIP([path])._tables[0] is first._tables[0]
    write_tor_geoip(path, {"192.0.2.0/24": "DE"})
    assert (first.country("192.0.2.1"), GeoIP([path]).country("192.0.2.1")) == ("IT", "DE")


def test_with_no_files_nothing_is_known():
    assert GeoIP().locate("192.0.2.1") == Location(None, None, None)


def test_the_installed_files_agree_with_their_own_lines():
    needs.system_file("/usr/share/tor/geoip", "tor-geoipdb")
    geoip = GeoIP(tor_files())
    assert len(geoip.paths) == 2
    for path in geoip.paths:
        lines = [line for line in path.read_text().splitlines() if not line.startswith("#")]
        for line in [lines[0], lines[-1], *random.Random(1).sample(lines, 500)]:
            *ends, code = line.split(",")
            for end in ends:
                address = ip_address(int(end) if end.isdigit() else end)
                assert geoip.country(str(address)) == (None if code in ("??", "ZZ") else code)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_a_spreadsheet_saved(tmp_path, encoding):
    (tmp_path / "geoip").write_text("1;5;IT\n;;\n6\t9\tDE\n", encoding)
    assert list(map(GeoIP([tmp_path / "geoip"]).country, ["0.0.0.5", "0.0.0.6"])) == ["IT", "DE"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_untidy_file_with_network_numbers(tmp_path, encoding):
    path = tmp_path / "geoip"
    path.write_bytes('# ours\r\n\r\n 1 , 5 , it , 64500\r\n"6","9","DE","DEU","Germany"'.encode(encoding))
    geoip = GeoIP([path])
    assert geoip.locate("0.0.0.5") == Location("IT", 64500)
    assert geoip.locate("0.0.0.6") == Location("DE")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "geoip: the file holds no address ranges"),
        ("1,2,IT\n3,4\n", "geoip:2: expected FIRST,LAST,COUNTRY"),
        ("1,2,IT\n3,4294967296,IT\n", "geoip:2: expected"),
        ("1,5,IT\n5,9,DE\n", "geoip:2: the ranges must ascend"),
        ("".join(f"{n},{n},IT\n" for n in range(20_000)) + "x\n", "geoip:20001: expected"),
    ],
    ids=["empty", "cut", "overflow", "overlap", "late"],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "geoip").write_text(text)
    with pytest.raises(FileError, match=message):
        GeoIP([tmp_path / "geoip"])


def test_mmdb_files_combine_and_outlive_being_overwritten(tmp_path):
    countries = write_mmdb(
        tmp_path / "country",
        {"192.0.2.0/24": {"country": {"iso_code": "IT"}}, "2001:db8::/32": {"country_code": "ir"}},
    )
    networks = write_mmdb(
        tmp_path / "asn",
        {"192.0.2.0/24": {"autonomous_system_number": 64500, "autonomous_system_organization": "Example"}},
    )
    networks.write_bytes(gzip.compress(networks.read_bytes()))
    geoip = GeoIP([networks, countries])
    countries.write_bytes(b"")
    assert geoip.locate("192.0.2.9") == Location("IT", 64500, "Example")
    assert geoip.country("2001:db8::1") == "IR"
    assert geoip.locate("203.0.113.1") == Location()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_half_written_mmdb_is_refused(tmp_path, pack):
    path = write_mmdb(tmp_path / "country", {"192.0.2.0/24": {"country_code": "IT"}})
    whole = pack(path.read_bytes())
    for length in (len(whole) // 2, len(whole) - 20):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match="MMDB"):
            GeoIP([path])


@settings(derandomize=True, deadline=None, database=None)
@given(st.binary() | st.text('0123456789,:\n"IT?# -').map(str.encode))
def test_any_file_loads_or_is_refused(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "fuzzed-geoip"
    path.write_bytes(data)
    try:
        country = GeoIP([path]).country("0.0.0.1")
    except FileError as error:
        assert error.path == path
    else:
        assert country is None or len(country) == 2
