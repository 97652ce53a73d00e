"""tcp_connect and sni_blocking."""

import ssl

import pytest
from pytest_twisted import ensureDeferred

from ooniprobe_ctl.nettests import Timeouts, Trust
from tests.ooniprobe_ctl.simulation.authority import Authority
from tests.ooniprobe_ctl.simulation.probe import run
from tests.ooniprobe_ctl.simulation.servers import close, reset, secured, stall
from tests.support.network import free_port


@ensureDeferred
async def test_tcp_connect_names_each_failure(internet):
    open_host, closed, dropped, unreachable = (
        internet.site("a.example"),
        *(internet.address() for _ in range(3)),
    )
    internet.block(dropped, "drop")
    internet.block(unreachable, "reject with icmp type host-unreachable")
    internet.publish("two.example", [closed, open_host])
    expected = {
        "https://a.example/page": "success",
        f"obfs4 {open_host}:80 {'A' * 40} cert=x": "success",
        "two.example": "success",
        closed: "connection_refused",
        unreachable: "host_unreachable",
        "gone.example:22": "dns_nxdomain_error",
    }
    for line, outcome in expected.items():
        measured = await run("tcp_connect", line, resolver=internet.probe_dns.endpoint)
        assert measured.keys == {"connection": outcome}
        assert measured.verdict.status == ("ok" if outcome == "success" else "anomaly")
    measured = await run("tcp_connect", dropped, timeouts=Timeouts(connect=0.2))
    assert measured.keys == {"connection": "generic_timeout_error"}


def _alerting(authority):
    context = authority.issue("example.org")
    context.sni_callback = lambda *_: ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
    return secured(context, stall)


def _impostor(authority):
    return secured(Authority(authority.file.with_name("other.pem")).issue("news.example"), stall)


@pytest.mark.parametrize(
    ("censor", "result", "status"),
    [
        (lambda authority: None, "success.got_server_hello", "ok"),
        (_alerting, "success.got_server_hello", "ok"),
        (lambda authority: reset, "interference.reset", "blocked"),
        (lambda authority: close, "interference.closed", "blocked"),
        (_impostor, "interference.unknown_authority", "blocked"),
        (
            lambda authority: secured(authority.issue("news.example", -1), stall),
            "interference.invalid_certificate",
            "blocked",
        ),
        (lambda authority: stall, "anomaly.timeout", "anomaly"),
        (
            lambda authority: lambda visit: (visit.send(b"HTTP/1.1 403 No\r\n\r\n"), stall(visit)),
            "anomaly.unexpected_failure",
            "anomaly",
        ),
    ],
)
@ensureDeferred
async def test_sni_blocking_gives_each_result(serve, authority, censor, result, status):
    genuine, censor = secured(authority.issue("example.org"), stall), censor(authority)
    server = serve(lambda visit: (censor if censor and b"news.example" in visit.peek() else genuine)(visit))
    measured = await run(
        "sni_blocking",
        "http://news.example/page",
        arguments={"backend": server.address},
        trust=Trust(authority.file),
        timeouts=Timeouts(handshake=2 if censor is stall else 30),
    )
    assert (measured.keys["result"], measured.verdict.status) == (result, status)
    assert (measured.keys["control"]["failure"], measured.keys["target"]["sni"]) == (None, "news.example")


@ensureDeferred
async def test_sni_blocking_learns_nothing_from_a_server_that_fails_for_every_name(serve):
    for backend, result in (
        (f"127.0.0.1:{free_port()}", "anomaly.test_helper_unreachable"),
        (serve(stall).address, "anomaly.test_helper_unreachable"),
        (serve(reset).address, "interference.reset"),
    ):
        timeouts = Timeouts(handshake=30 if "reset" in result else 0.1)
        measured = await run(
            "sni_blocking", "news.example", arguments={"backend": backend}, timeouts=timeouts
        )
        assert (measured.keys["result"], measured.verdict.status) == (result, "unknown")
