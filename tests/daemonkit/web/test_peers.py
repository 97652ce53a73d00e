import pytest
from twisted.internet.address import IPv4Address, IPv6Address, UNIXAddress

from daemonkit.web.auth import has_token
from daemonkit.web.negotiation import preferred_type
from daemonkit.web.peers import OnionVisitor, Peers

LOOPBACK = IPv4Address("TCP", "127.0.0.1", 1)


class Sent:
    def __init__(self, peer=LOOPBACK, **headers):
        self.getClientAddress = lambda: peer
        self.getHeader = {
            name.replace("_", "-").encode(): value.encode() for name, value in headers.items()
        }.get


@pytest.mark.parametrize(
    ("hops", "sent", "address"),
    [
        (0, Sent(x_forwarded_for="192.0.2.1"), "127.0.0.1"),
        (1, Sent(x_forwarded_for="192.0.2.66, 192.0.2.1"), "192.0.2.1"),
        (2, Sent(x_forwarded_for="192.0.2.66,192.0.2.1:443,10.0.0.1"), "192.0.2.1"),
        (2, Sent(x_forwarded_for="192.0.2.66"), "127.0.0.1"),
        (1, Sent(x_forwarded_for="<script>"), None),
        (1, Sent(forwarded='for=192.0.2.66, proto=https;For="[2001:db8::1]:4711"'), "2001:db8::1"),
        (1, Sent(forwarded="for=_hidden"), None),
        (0, Sent(IPv6Address("TCP", "::ffff:192.0.2.1", 1)), "192.0.2.1"),
        (1, Sent(UNIXAddress(None), x_forwarded_for="192.0.2.1"), "192.0.2.1"),
        (1, Sent(OnionVisitor(None), x_forwarded_for="192.0.2.1"), None),
    ],
)
def test_address(hops, sent, address):
    assert Peers(hops).address(sent) == address


@pytest.mark.parametrize(
    ("hops", "sent", "local"),
    [
        (0, Sent(), True),
        (0, Sent(IPv6Address("TCP", "::1", 1)), True),
        (0, Sent(UNIXAddress(None)), True),
        (1, Sent(), False),
        (0, Sent(x_forwarded_for=""), False),
        (0, Sent(x_real_ip="127.0.0.1"), False),
        (0, Sent(IPv4Address("TCP", "10.0.0.1", 1)), False),
        (0, Sent(OnionVisitor(None)), False),
    ],
)
def test_is_local(hops, sent, local):
    assert Peers(hops).is_local(sent) == local


@pytest.mark.parametrize(
    ("header", "expected", "accepted"),
    [
        ("Bearer secret", "secret", True),
        ("bearer  secret", "secret", True),
        ("Bearer sécret", "secret", False),
        ("Basic secret", "secret", False),
        ("Bearer ", "", False),
        ("Bearer None", None, False),
    ],
)
def test_bearer_tokens(header, expected, accepted):
    assert has_token(Sent(authorization=header), expected) == accepted


@pytest.mark.parametrize(
    ("accept", "chosen"),
    [
        ("", "application/json"),
        ("*/*", "application/json"),
        ("text/*", "text/plain"),
        ("application/json;q=0.1, text/plain; charset=utf-8", "text/plain"),
        ("application/json;q=0, */*", "text/plain"),
        ("image/png", None),
    ],
)
def test_negotiation(accept, chosen):
    assert preferred_type(Sent(accept=accept), "application/json", "text/plain") == chosen
