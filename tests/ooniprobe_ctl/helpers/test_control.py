"""The web_connectivity control. Every address here belongs to the tests' own namespaces."""

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectBindError
from twisted.internet.testing import MemoryReactorClock
from twisted.names import dns
from twisted.python.failure import Failure

from daemonkit.errors import HttpError
from ooniprobe_ctl.helpers.control import MAX_MEASUREMENTS, Control
from ooniprobe_ctl.nettests import Context
from ooniprobe_ctl.nettests.web_connectivity.messages import ControlRequest
from tests.ooniprobe_ctl.simulation.servers import NEWS, news, redirect
from tests.support.geoip import write_mmdb

NO_PAGE = {"status_code": -1, "body_length": -1, "title": "", "headers": {}}


def ask(control, url, *endpoints, **headers):
    body = {"http_request": url, "tcp_connect": endpoints, "http_request_headers": headers}
    return control.request("POST", "/", body).json()


def test_a_whole_reply(internet, daemons, tmp_path):
    true, closed = internet.site("news.example", redirect("https://www.example/")), internet.address()
    final = internet.site("www.example")
    write_mmdb(tmp_path / "asn.mmdb", {f"{true}/32": {"autonomous_system_number": 64500}})
    control = internet.start_helpers(daemons, "--geoip", tmp_path / "asn.mmdb")
    other_port = internet.serve(news, true, 8000)
    endpoints = [f"{true}:80", f"{true}:443", f"{closed}:80", other_port.address]
    reply = ask(control, "http://news.example/", *endpoints, accept=["a", "b"], Cookie=["secret"])
    assert reply["http_request"].pop("headers")["X-Edition"] == "morning"
    worked = {"status": True, "failure": None}
    assert reply == {
        "dns": {"failure": None, "addrs": [true]},
        "tcp_connect": {
            f"{true}:80": worked,
            f"{true}:443": worked,
            f"{closed}:80": {"status": False, "failure": "connection_refused_error"},
        },
        "tls_handshake": {f"{true}:443": worked | {"server_name": "news.example"}},
        "http_request": {
            "failure": None,
            "status_code": 200,
            "body_length": len(NEWS),
            "title": "The Daily Example",
        },
        "ip_info": {true: {"asn": 64500, "flags": 11}, closed: {"asn": 0, "flags": 1}},
    }
    assert (
        internet.servers[final, 443].visits[0].head
        == b"GET / HTTP/1.1\r\nHost: www.example\r\nAccept: a, b\r\n\r\n"
    )
    assert other_port.visits == []
    assert "example" not in control.log and true not in control.log


def test_private_targets_are_refused_unless_allowed(internet, daemons):
    strict, lenient = internet.start_helpers(daemons), internet.start_helpers(daemons, "--allow-private")
    private = [
        internet.host("inside.example", address=each) for each in ("10.99.0.1", "169.254.77.7", "100.64.9.9")
    ]
    public = internet.site("news.example")
    internet.publish("inside.example", private)
    internet.publish("mixed.example", [private[0], public])
    internet.site("to-name.example", redirect("http://inside.example/"))
    internet.site("to-address.example", redirect(f"http://{private[1]}/"))
    hosts = [*private, f"[::ffff:{private[0]}]", "inside.example", "to-name.example", "to-address.example"]

    def visits():
        return sum(len(internet.servers[address, port].visits) for address in private for port in (80, 443))

    for host in [*hosts, "127.0.0.1", "[::1]", "0.0.0.0"]:
        reply = ask(strict, f"http://{host}/", f"{private[0]}:80", f"[::ffff:{private[1]}]:443")
        assert reply["http_request"] == NO_PAGE | {"failure": "unknown_error"}
        assert not any(address in endpoint for address in private for endpoint in reply["tcp_connect"])
    assert list(ask(strict, "http://mixed.example/")["tcp_connect"]) == [f"{public}:80"]
    for spelling in ("174260225", "0xa630001", "10.99.1"):
        assert "valid name" in ask(strict, f"http://{spelling}/")["error"]
    assert visits() == 0
    assert {ask(lenient, f"http://{host}/")["http_request"]["status_code"] for host in hosts} == {200}
    assert visits() >= len(hosts)


@pytest.mark.parametrize(
    ("answer", "failure"), [(dns.ENAME, "dns_name_error"), (dns.ESERVER, "dns_server_failure"), ([], None)]
)
def test_failed_lookups_have_the_older_names(lab, answer, failure):
    lab.zone["odd.example"] = answer
    reply = ask(lab, "http://odd.example/")
    assert reply["dns"] == {"failure": failure, "addrs": []}
    assert reply["http_request"] == NO_PAGE | {"failure": "dns_lookup_error"}


def _start(control):
    return Deferred.fromCoroutine(control.measure(ControlRequest("http://127.0.0.1/")))


@ensureDeferred
async def test_a_full_control_says_so_until_probes_hang_up():
    control = Control(Context(MemoryReactorClock(), allow_private=True))
    waiting = [_start(control) for _ in range(MAX_MEASUREMENTS)]
    with pytest.raises(HttpError, match="too many"):
        await _start(control)
    for each in waiting:
        each.cancel()
        with pytest.raises(CancelledError):
            await each
    assert not control.running and control.context.reactor.getDelayedCalls() == []


@ensureDeferred
async def test_a_control_that_is_out_of_sockets_does_not_call_the_site_down():
    reactor = MemoryReactorClock()
    measuring = _start(Control(Context(reactor, allow_private=True)))
    reactor.tcpClients[0][2].clientConnectionFailed(
        None, Failure(ConnectBindError(24, "Too many open files"))
    )
    with pytest.raises(HttpError, match="too many"):
        await measuring
