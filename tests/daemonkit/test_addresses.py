import pytest

from daemonkit.addresses import is_public, join_host_port, parse_ip, split_host_port


@pytest.mark.parametrize("text", ["example.org:80", "[::1]:443", ":0"])
def test_host_and_port_round_trip(text):
    assert join_host_port(*split_host_port(text)) == text


@pytest.mark.parametrize("text", ["host", "host:65536", "host:-1", "host:\u0663", "::1:80"])
def test_bad_host_and_port(text):
    with pytest.raises(ValueError, match=r"expected HOST:PORT|needs brackets"):
        split_host_port(text)


@pytest.mark.parametrize(
    "text",
    [
        "127.0.0.1",
        "::ffff:10.0.0.1",
        "100.64.0.1",
        "0.0.0.0",
        "224.0.0.1",
        "fe80::1%lo",
        "64:ff9b::a00:1",
        "::a00:1",
        "2002:a00:1::",
        "fec0::1",
    ],
)
def test_addresses_that_are_not_public(text):
    assert not is_public(parse_ip(text))


@pytest.mark.parametrize("text", ["11.0.0.1", "[2a00::1]", "64:ff9b::b00:1"])
def test_public_addresses(text):
    assert is_public(parse_ip(text))
