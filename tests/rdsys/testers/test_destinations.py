import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet.defer import Deferred

from rdsys.testers.destinations import hosts_of, may_dial

ID = "AB" * 20


def allowed(line, allow_private=False):
    """Every host here is an address, so nothing is looked up and no reactor is needed."""
    return Deferred.fromCoroutine(may_dial(None, line, allow_private=allow_private)).result


@pytest.mark.parametrize(
    ("line", "hosts"),
    [
        (f"192.0.2.1:443 {ID}", ["192.0.2.1"]),
        (f"obfs4 [2001:db8::1]:443 {ID} cert=a url=https://x.example/", ["2001:db8::1"]),
        (
            f"webtunnel [2001:db8::1]:443 {ID} url=https://a.example/p addr=10.0.0.1:80",
            ["a.example", "10.0.0.1"],
        ),
        ("meek_lite 192.0.2.2:2 url=https://a.example/ front=b.example", ["a.example", "b.example"]),
        (f"webtunnel 192.0.2.1:443 {ID} url=nowhere", []),
        (f"webtunnel 192.0.2.1:443 {ID} url=https://a.example\\@b.example/", []),
        (f"snowflake 192.0.2.3:80 {ID}", []),
        (f"obfs4 bridge.example:443 {ID}", []),
    ],
)
def test_where_a_line_leads(line, hosts):
    assert hosts_of(line) == hosts


@pytest.mark.parametrize("host", ["127.0.0.1", "10.0.0.1", "[::1]", "[::ffff:10.0.0.1]"])
def test_our_own_network_is_dialled_only_if_allowed(host):
    for line in (f"obfs4 {host}:443 {ID}", f"webtunnel [2001:db8::1]:443 {ID} url=https://{host}/"):
        assert (allowed(line), allowed(line, allow_private=True)) == (False, True)


@pytest.mark.parametrize("host", ["192.0.2.1", "198.51.100.1", "203.0.113.1", "[2001:db8::1]"])
def test_sample_addresses_are_never_dialled(host):
    assert allowed(f"{host}:443 {ID}", allow_private=True) is False


def test_a_public_address_is_allowed():
    assert allowed(f"11.0.0.1:443 {ID}") is True


_PIECES = st.sampled_from(
    ["webtunnel ", "obfs4 ", "url=", "addr=", "https://", "[", "]", ":1", " ", "::1", ","]
)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(_PIECES | st.text(max_size=3)).map("".join))
def test_any_line_gives_whole_host_names_or_none(line):
    assert all(host.split() == [host] for host in hosts_of(line))
