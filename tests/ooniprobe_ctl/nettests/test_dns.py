"""dns_consistency, and the DNS client beneath it."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest_twisted import ensureDeferred
from twisted.names import dns

from ooniprobe_ctl.nettests import Helper, Timeouts
from ooniprobe_ctl.nettests.net.dns import MAX_ANSWERS, _answer, decode, system_server
from tests.ooniprobe_ctl.simulation.probe import run
from tests.support.network import free_port

NAME = "news.example"
# These are only compared, and never dialled.
TRUE, MIRROR, FORGED = "192.88.99.10", "192.88.99.11", "192.88.99.200"
REVERSE = {f"{last}.99.88.192.in-addr.arpa": ["edge.example"] for last in (10, 11)}


@pytest.mark.parametrize(
    ("answer", "listed", "error", "failure", "status"),
    [
        (["alias.example", FORGED, TRUE], "successful", False, None, "ok"),
        ([MIRROR], "successful", "reverse_match", None, "ok"),
        ([FORGED], "inconsistent", True, None, "anomaly"),
        (["10.0.0.1"], "inconsistent", True, None, "blocked"),
        ([], "failures", "no_answer", "dns_no_answer", "anomaly"),
        (dns.ENAME, "failures", "dns_lookup_error", "dns_nxdomain_error", "anomaly"),
        (dns.ESERVER, "failures", "dns_lookup_error", "dns_servfail_error", "anomaly"),
        (dns.EREFUSED, "failures", "dns_lookup_error", "dns_refused_error", "anomaly"),
        (dns.ENOTIMP, "failures", "dns_lookup_error", "dns_server_misbehaving", "anomaly"),
    ],
)
@ensureDeferred
async def test_each_outcome(lab, serve_dns, answer, listed, error, failure, status):
    lab.zone.update({NAME: [TRUE], **REVERSE})
    tested, helpers = serve_dns({NAME: answer, **REVERSE}), {"dns": [Helper(lab.addresses["dns"])]}
    measured = await run("dns_consistency", f"https://{NAME}/page", helpers=helpers, resolver=tested.endpoint)
    keys = measured.keys
    lists = {name: keys[name] for name in ("successful", "failures", "inconsistent") if keys[name]}
    assert (lists, keys["errors"]) == ({listed: [tested.address]}, {tested.address: error})
    assert (keys["queries"][1]["failure"], measured.verdict.status) == (failure, status)


@ensureDeferred
async def test_several_resolvers_of_which_one_is_silent_and_one_absent(serve_dns):
    good, silent, absent = serve_dns({NAME: [TRUE]}), serve_dns({NAME: None}), f"127.0.0.1:{free_port()}"
    arguments = {"backend": good.address, "resolvers": f"{silent.address}, {absent} {good.address}"}
    keys = (await run("dns_consistency", NAME, arguments=arguments, timeouts=Timeouts(lookup=2))).keys
    assert (keys["successful"], keys["failures"]) == ([good.address], [silent.address, absent])
    assert [each["failure"] for each in keys["queries"]] == [
        None,
        "generic_timeout_error",
        "connection_refused",
        None,
    ]


@pytest.mark.parametrize(
    ("answer", "errors", "status"), [([TRUE], None, "unknown"), (dns.ENAME, "dns_lookup_error", "down")]
)
@ensureDeferred
async def test_a_control_that_gives_nothing(serve_dns, answer, errors, status):
    tested = serve_dns({NAME: answer})
    measured = await run(
        "dns_consistency", NAME, arguments={"backend": serve_dns({}).address}, resolver=tested.endpoint
    )
    assert (measured.keys["errors"], measured.verdict.status) == ({tested.address: errors}, status)


@ensureDeferred
async def test_a_long_answer_comes_over_tcp_through_the_helper(lab, serve_dns):
    lab.zone["big.example"] = [f"192.88.99.{last}" for last in range(100)]
    arguments = {"backend": lab.addresses["dns"], "resolvers": [serve_dns(lab.zone, "::1").address]}
    measured = await run("dns_consistency", "big.example", arguments=arguments)
    assert [len(each["answers"]) for each in measured.keys["queries"]] == [MAX_ANSWERS] * 2
    assert measured.verdict.status == "ok"


@ensureDeferred
async def test_stray_datagrams_are_passed_over_and_a_lost_question_is_sent_again(serve_dns):
    def answer_only_the_second(udp):
        for rcode in (None, dns.EREFUSED):
            packet, sender = udp.recvfrom(512)
            wrong_id = bytes([packet[0] ^ 1, packet[1], 0x81, 0x83]) + packet[4:]
            for stray in (b"", b"junk", packet, wrong_id):
                udp.sendto(stray, sender)
            if rcode:
                udp.sendto(packet[:2] + bytes([0x81, 0x80 | rcode]) + packet[4:], sender)

    with socket.socket(type=socket.SOCK_DGRAM) as udp, ThreadPoolExecutor() as pool:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(30)
        pool.submit(answer_only_the_second, udp)
        measured = await run(
            "dns_consistency", NAME, arguments={"backend": serve_dns({}).address}, resolver=udp.getsockname()
        )
    assert measured.keys["queries"][1]["failure"] == "dns_refused_error"


@given(
    st.sampled_from([dns.A, dns.AAAA, dns.CNAME, dns.PTR, dns.TXT, 999]),
    st.integers(0, 20),
    st.binary(max_size=24),
)
def test_any_record_is_read_or_left_out(kind, length, data):
    head = bytes.fromhex("0001 8180 0000 0001 0000 0000 00") + kind.to_bytes(2) + b"\0\1\0\0\0\0"
    reply = decode(head + length.to_bytes(2) + data)
    for answer in filter(None, map(_answer, reply.answers if reply else ())):
        assert answer["answer_type"] == dns.QUERY_TYPES[kind]


def test_the_systems_resolver_is_the_first_usable_one(tmp_path):
    settings = tmp_path / "resolv.conf"
    assert system_server(settings) == ("127.0.0.1", 53)
    settings.write_bytes(
        b"# nameserver 192.0.2.1\r\nnameserver bad\r\n nameserver\t192.0.2.2\r\nnameserver ::1\n"
    )
    assert system_server(settings) == ("192.0.2.2", 53)
