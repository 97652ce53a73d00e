"""The TCP echo, the JSON headers helper and the DNS helper."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st
from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.names import dns

from daemonkit.addresses import split_host_port
from ooniprobe_ctl.helpers import raw
from ooniprobe_ctl.helpers.resolver import Forwarder
from ooniprobe_ctl.nettests.net.dns import decode


def test_the_echo_returns_every_byte_even_after_the_peer_stops_sending(lab):
    sent = bytes(range(256)) * 20_000
    with (
        socket.create_connection(split_host_port(lab.addresses["tcp-echo"]), 30) as echo,
        ThreadPoolExecutor() as pool,
    ):
        pool.submit(lambda: (echo.sendall(sent), echo.shutdown(socket.SHUT_WR)))
        assert echo.makefile("rb").read() == sent
    assert b'ooni_helpers_served_total{service="echo"} 1.0' in lab.request("GET", "/prometheus").body


def test_the_echo_stops_reading_from_a_peer_that_does_not(lab):
    with socket.create_connection(split_host_port(lab.addresses["tcp-echo"]), 1) as echo:
        echo.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        with pytest.raises(TimeoutError):
            echo.sendall(bytes(4 * raw.MAX_ECHO_BYTES))


def test_headers_come_back_as_they_were_spelt(lab):
    helper = urlsplit(lab.addresses["http-return-json-headers"])
    with socket.create_connection((helper.hostname, helper.port), 30) as connection:
        connection.sendall(b"GeT /a HTTP/1.1\r\nhOsT:  x:1 \r\nA: 1\r\nA: 2\r\na: 3\r\n\r\n")
        head, _, body = connection.makefile("rb").read().partition(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.1 200 OK")
    assert json.loads(body) == {
        "request_line": "GeT /a HTTP/1.1",
        "request_headers": [["hOsT", "x:1"], ["A", "1"], ["A", "2"], ["a", "3"]],
        "headers_dict": {"hOsT": ["x:1"], "A": ["1", "2"], "a": ["3"]},
    }


def connect(factory, host="192.0.2.1"):
    address = IPv4Address("TCP", host, 1)
    if protocol := factory.buildProtocol(address):
        protocol.makeConnection(StringTransport(peerAddress=address))
    return protocol


def headers_reply(*pieces):
    protocol = connect(raw.BoundedFactory(Clock(), raw.JsonHeaders))
    for piece in pieces:
        if not protocol.transport.disconnecting:
            protocol.dataReceived(piece)
    return protocol.transport.value()


@given(st.lists(st.binary(max_size=6) | st.sampled_from([b"\r", b"\n", b":", b"\r\n"])))
def test_any_head_gives_the_same_json_however_it_is_split(pieces):
    reply = headers_reply(*pieces, b"\r\n\r", b"\n")
    assert reply == headers_reply(b"".join(pieces) + b"\r\n\r\n")
    assert "headers_dict" in json.loads(reply.partition(b"\r\n\r\n")[2])


def test_an_endless_head_is_refused():
    assert headers_reply(*[b"a" * 1024] * 65).startswith(b"HTTP/1.1 431")


def test_connections_are_bounded_in_number_time_and_bytes():
    factory = raw.BoundedFactory(Clock(), raw.Echo)
    first, *others = [connect(factory) for _ in range(raw.MAX_CONNECTIONS_PER_PEER + 1)]
    assert others.pop() is None and all(others)
    first.dataReceived(bytes(raw.MAX_ECHO_BYTES + 1))
    assert first.transport.disconnected and first.transport.value() == b""
    first.connectionLost()
    assert connect(factory)
    crowd = [connect(factory, f"192.0.2.{2 + number % 200}") for number in range(raw.MAX_CONNECTIONS)]
    assert crowd.count(None) == raw.MAX_CONNECTIONS_PER_PEER
    factory.clock.advance(raw.CONNECTION_SECONDS)
    assert all(each.transport.disconnected for each in others)


def question(name, kind=dns.A):
    message = dns.Message(7, recDes=1)
    message.addQuery(name.encode(), kind)
    return message.toStr()


def ask(address, packet, kind=socket.SOCK_DGRAM, source=None):
    with socket.socket(type=kind) as client:
        client.settimeout(30)
        client.bind((source or "", 0))
        client.connect(split_host_port(address))
        prefix = len(packet).to_bytes(2) if kind == socket.SOCK_STREAM else b""
        client.send(prefix + packet)
        reply = decode(client.recv(4096)[len(prefix) :])
    assert reply.id == 7
    return reply.rCode or [each.payload.dottedQuad() for each in reply.answers]


def test_the_resolver_is_open_only_to_those_named(internet, daemons):
    internet.publish("news.example", ["192.0.2.1"])
    clients = friend, neighbour, stranger = (
        internet.address(),
        internet.address("10.99.0.1"),
        internet.address(),
    )
    for arguments, served in (
        ([], []),
        (["--dns-allow", f"2001:db8::/32, {friend}"], [friend]),
        (["--allow-private"], [neighbour]),
    ):
        helpers = internet.start_helpers(daemons, *arguments)
        address = helpers.request("GET", "/api/v1/test-helpers").json()["dns"][0]["address"]
        internet.true_dns.asked.clear()
        for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
            answers = [ask(address, question("news.example"), kind, client) for client in clients]
            assert answers == [["192.0.2.1"] if client in served else dns.EREFUSED for client in clients]
        assert len(internet.true_dns.asked) == 2 * len(served)
        assert stranger not in helpers.log


def test_the_resolver_passes_on_no_onion_name_or_bulk_question_and_survives_junk(lab):
    address = lab.addresses["dns"]
    with ExitStack() as stack:
        for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
            for junk in (b"", b"\0\2ab", b"\xff" * 2000):
                client = stack.enter_context(socket.socket(type=kind))
                client.connect(split_host_port(address))
                client.send(junk)
        assert ask(address, question("secret.onion")) == dns.ENAME
        assert ask(address, question("news.example", dns.ALL_RECORDS)) == dns.EREFUSED
        assert ask(address, question("gone.example")) == dns.ENAME
    assert lab.asked == ["gone.example"]


_LABELS = st.lists(
    st.binary(max_size=5) | st.sampled_from([b"\1a", b"\xc0\0", b"\xc0\2", b"\xc0\x0c", b"\0", b"\1."]),
    max_size=6,
)


@given(st.binary(min_size=4, max_size=4), _LABELS)
def test_a_stranger_never_gets_more_bytes_than_it_sent(start, labels):
    packet, replies = start + b"\0\1\0\0\0\0\0\0" + b"".join(labels) + b"\0\0\1\0\1", []
    forwarder = Forwarder(Clock(), ("127.0.0.1", 9), lambda client: False)
    Deferred.fromCoroutine(forwarder.answer(packet, "192.0.2.1", over_tcp=False)).addBoth(replies.append)
    assert replies[0] is None or (len(replies[0]) <= len(packet) and decode(replies[0]).rCode == dns.EREFUSED)
