"""Pages and controls that misbehave, as web_connectivity meets them."""

import gzip
import time
from base64 import b64decode

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest_twisted import ensureDeferred
from twisted.internet.defer import CancelledError, Deferred, DeferredQueue
from twisted.internet.task import Clock
from twisted.internet.threads import deferToThread

from ooniprobe_ctl.nettests import Failed, Helper, Timeouts, Trust
from ooniprobe_ctl.nettests.net.http import FLOWING_BYTES, KEPT_BODY_BYTES, MAX_BODY_BYTES, Response
from tests.ooniprobe_ctl.simulation.probe import run
from tests.ooniprobe_ctl.simulation.servers import NEWS, news, redirect, secured, stall
from tests.support.daemons import wait_for
from tests.support.network import free_port

TIMEOUT = "generic_timeout_error"


def endless(head, piece):
    def serve(visit):
        visit.read_request()
        visit.send(head)
        while True:
            visit.send(piece * (65536 // len(piece)))

    return serve


def raw(reply):
    def serve(visit):
        visit.read_request()
        visit.send(reply)

    return serve


CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.mark.parametrize(
    "behaviour",
    [
        endless(b"HTTP/1.1 200 OK\r\n\r\n", b"x"),
        endless(b"HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n", b"x"),
        endless(CHUNKED, b"400\r\n" + b"x" * 1024 + b"\r\n"),
    ],
    ids=["endless", "huge", "chunked"],
)
@ensureDeferred
async def test_a_body_is_cut_off_and_the_page_counts_as_loaded(serve, lab, behaviour):
    server = serve(behaviour)
    measured = await run("web_connectivity", server.url, arguments={"backend": lab.url})
    response = measured.keys["requests"][0]["response"]
    assert (len(response["body"]), response["body_is_truncated"]) == (KEPT_BODY_BYTES, True)
    assert (
        response["x_body_length"] == measured.keys["control"]["http_request"]["body_length"] == MAX_BODY_BYTES
    )
    assert measured.verdict.status == "ok"
    await deferToThread(wait_for, lambda: len(server.ended) == 2)


@pytest.mark.parametrize(
    "behaviour",
    [
        endless(b"HTTP/1.1 200 OK\r\n", b"A: b\r\n"),
        endless(b"HTTP/1.1 200 OK\r\nA: ", b"b"),
        endless(b"", b"HTTP/1.1 100 Continue\r\n\r\n"),
        endless(CHUNKED + b"0\r\nA: ", b"b"),
    ],
    ids=["headers", "one-header", "continues", "trailer"],
)
@ensureDeferred
async def test_endless_headers_are_cut_off(serve, behaviour):
    keys = (await run("web_connectivity", serve(behaviour).url)).keys
    assert "headers are too large" in keys["http_experiment_failure"]
    assert len(keys["requests"][0]["response"]["headers_list"]) <= 1


@ensureDeferred
async def test_a_compressed_page_is_never_inflated(serve, lab):
    bomb = gzip.compress(bytes(2**20)) * 100
    server = serve(lambda visit: visit.reply(bomb, headers=["Content-Encoding: gzip"]))
    measured = await run("web_connectivity", server.url, arguments={"backend": lab.url})
    assert b64decode(measured.keys["requests"][0]["response"]["body"]["data"]) == bomb
    assert measured.keys["control"]["http_request"]["body_length"] == len(bomb)
    assert not any(b"accept-encoding" in visit.head.lower() for visit in server.visits)


def trickle(visit):
    visit.start_reply()
    while True:
        visit.send(b"x")
        time.sleep(0.02)


@pytest.mark.parametrize(
    ("behaviour", "scheme", "limit"),
    [
        (stall, "http", "silence"),
        (stall, "https", "handshake"),
        (trickle, "http", "body"),
        (trickle, "http", "measurement"),
    ],
)
@ensureDeferred
async def test_each_time_limit_ends_a_page_that_does_not(serve, behaviour, scheme, limit):
    server = serve(behaviour)
    others = dict.fromkeys(("silence", "handshake", "body", "measurement"), 3000)
    measured = await run(
        "web_connectivity", f"{scheme}://{server.address}/", timeouts=Timeouts(**others | {limit: 0.3})
    )
    assert measured.keys["http_experiment_failure"] == TIMEOUT
    await deferToThread(wait_for, lambda: server.ended == server.visits)


class Wire:
    def __init__(self, seconds=30):
        self.clock, self.response, self.pieces = Clock(), Response(), DeferredQueue()
        self.outcome = []
        reading = self.response.read_from(self, self.clock, 15, lambda: seconds - self.clock.seconds())
        Deferred.fromCoroutine(reading).addErrback(lambda failure: failure.value).addCallback(
            self.outcome.append
        )

    async def read(self):
        return await self.pieces.get()


@pytest.mark.parametrize(("per_second", "throttled"), [(1000, True), (FLOWING_BYTES // 20, False)])
def test_a_big_page_on_a_slow_line_is_not_throttling(per_second, throttled):
    wire = Wire()
    wire.pieces.put(b"HTTP/1.1 200 OK\r\n\r\n")
    for _ in range(30):
        wire.pieces.put(bytes(per_second))
        wire.clock.advance(1)
    assert isinstance(wire.outcome[0], Failed) == throttled and wire.response.truncated


_PIECES = [
    CHUNKED,
    b"HTTP/1.1 200 OK\r\n",
    b"HTTP/1.1 101 X\r\nUpgrade: a\r\nConnection: upgrade\r\n",
    b"\r\n",
    b"0\r\n",
]
_PIECES += [
    b"HTTP/1.1 302 X\r\nLocation: \xff\r\n",
    b"Content-Length: 3\r\n",
    b"3\r\nabc\r\n",
    b" folded\r\n",
]


@given(st.lists(st.sampled_from(_PIECES) | st.binary(max_size=20), max_size=10))
def test_any_bytes_end_in_a_response_or_a_failure(pieces):
    wire = Wire()
    for piece in pieces:
        wire.pieces.put(piece)
    wire.clock.advance(15)
    (outcome,) = wire.outcome
    assert isinstance(outcome, Failed) or (outcome is None and wire.response.code >= 200)


@pytest.mark.parametrize(
    ("reply", "failure"),
    [
        (b"HTTP/1.0 200 OK\nServer: old\n\nhello", None),
        (
            b"HTTP/1.1 103 Hints\r\nLink: a\r\n\r\nHTTP/1.1 200\r\nContent-Length: 5\r\n\r\nhello and more",
            None,
        ),
        (b"HTTP/1.1 200 OK\r\nX-Name: caf\xe9\r\nX-Long: a\r\n b\r\n\r\nhello", None),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 5\r\n\r\nhello", None),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 50\r\n\r\nhello", "eof_error"),
        (CHUNKED + b"5\r\nhello\r\n", "eof_error"),
    ],
)
@ensureDeferred
async def test_replies_that_bend_the_rules(serve, reply, failure):
    (request,) = (await run("web_connectivity", serve(raw(reply)).url)).keys["requests"]
    assert (request["failure"], request["response"]["code"], request["response"]["body"]) == (
        failure,
        200,
        "hello",
    )


@ensureDeferred
async def test_redirects_carry_cookies_only_to_their_own_host(serve, serve_dns):
    def behaviour(visit):
        path = visit.read_request()
        onward = {"/": "next?a=é b", "/next?a=%C3%A9%20b": f"//b.example:{server.port}/end"}.get(path)
        visit.reply(b"", 307, [f"Location: {onward}", "Set-Cookie: seen=1"]) if onward else news(visit)

    server, resolver = serve(behaviour), serve_dns({"a.example": ["127.0.0.1"], "b.example": ["127.0.0.1"]})
    measured = await run(
        "web_connectivity", f"a.example:{server.port}", resolver=resolver.endpoint, allow_private=True
    )
    assert [each["response"]["code"] for each in measured.keys["requests"]] == [200, 307, 307]
    assert [b"Cookie: seen=1" in visit.head for visit in server.visits] == [False, True, False]


@ensureDeferred
async def test_a_handshake_is_recorded_with_its_certificate(serve, authority):
    server = serve(secured(authority.issue("127.0.0.1"), news))
    measured = await run("web_connectivity", f"https://{server.address}/", trust=Trust(authority.file))
    (handshake,) = measured.keys["tls_handshakes"]
    assert (handshake["tls_version"], handshake["negotiated_protocol"]) == ("TLSv1.3", "http/1.1")
    assert b64decode(handshake["peer_certificates"][0]["data"]).startswith(b"\x30\x82")
    assert measured.keys["requests"][0]["response"]["body"] == NEWS.decode()
    assert 0 <= handshake["t0"] <= handshake["t"] <= measured.keys["requests"][0]["t"]


@pytest.mark.parametrize("way", ["name", "redirect to a name", "redirect to an address"])
@ensureDeferred
async def test_a_local_page_is_fetched_only_when_its_address_is_the_input(serve, serve_dns, lab, way):
    private, resolver = serve(news, "127.0.0.2"), serve_dns({"home.example": ["127.0.0.2"]})
    lab.zone.update(resolver.zone)
    url = private.url if way == "redirect to an address" else f"http://home.example:{private.port}/"
    url = url if way == "name" else serve(redirect(url)).url
    keys = (
        await run("web_connectivity", url, resolver=resolver.endpoint, arguments={"backend": lab.url})
    ).keys
    assert keys["http_experiment_failure"] == "dns_bogon_error"
    # The lab's control fetched it, and what that saw is left out too.
    assert len(private.visits) == 1 and "Daily Example" not in str(keys) and "morning" not in str(keys)


@ensureDeferred
async def test_the_page_at_the_probes_own_public_address_is_private_too(internet):
    address = internet.site("router.example")
    keys = (
        await run(
            "web_connectivity", "router.example", resolver=internet.probe_dns.endpoint, probe_ip=address
        )
    ).keys
    assert keys["http_experiment_failure"] == "dns_bogon_error" and internet.servers[address, 80].visits == []


@ensureDeferred
async def test_a_redirect_to_an_onion_name_reaches_no_resolver(serve, serve_dns):
    resolver = serve_dns({})
    keys = (
        await run("web_connectivity", serve(redirect("http://abc.onion/")).url, resolver=resolver.endpoint)
    ).keys
    assert "onion" in keys["http_experiment_failure"] and resolver.asked == []


@pytest.mark.parametrize(
    ("behaviour", "failure"),
    [
        (lambda visit: visit.reply(b"{}", 500), "http_request_failed"),
        (news, "json_parse_error"),
        (lambda visit: visit.reply(b'{"dns": 1}'), "json_parse_error"),
        (
            lambda visit: visit.reply(b'{"dns": {}, "http_request": {}, "a": %s}' % (b"[" * 99 + b"]" * 99)),
            "json_parse_error",
        ),
        (
            endless(b"HTTP/1.1 200 OK\r\n\r\n", b" "),
            "unknown_failure: the reply is larger than the limit of 1,048,576 bytes",
        ),
        (None, "connection_refused"),
    ],
)
@ensureDeferred
async def test_a_faulty_control_leaves_the_verdict_open(serve, behaviour, failure):
    control = (
        serve(lambda visit: (behaviour(visit), stall(visit))).url
        if behaviour
        else f"http://127.0.0.1:{free_port()}"
    )
    measured = await run("web_connectivity", serve(news).url, arguments={"backend": control})
    assert (measured.keys["control_failure"], measured.keys["blocking"]) == (failure, None)
    assert measured.verdict.status == "unknown"


@ensureDeferred
async def test_the_next_control_is_asked_when_one_fails(serve, lab):
    helpers = {"web-connectivity": [Helper(f"http://127.0.0.1:{free_port()}"), Helper(lab.url)]}
    keys = (await run("web_connectivity", serve(news).url, helpers=helpers)).keys
    assert (keys["x_control_address"], keys["accessible"]) == (lab.url, True)


@pytest.mark.parametrize("scheme", ["http", "https"])
@ensureDeferred
async def test_stopping_a_measurement_leaves_no_socket_or_timer(serve, scheme):
    from twisted.internet import reactor

    site, control = serve(stall), serve(stall)
    before = set(reactor.getDelayedCalls()), set(reactor.getReaders())
    measuring = Deferred.fromCoroutine(
        run("web_connectivity", f"{scheme}://{site.address}", arguments={"backend": control.url})
    )
    await deferToThread(wait_for, lambda: site.visits and control.visits)
    measuring.cancel()
    with pytest.raises(CancelledError):
        await measuring
    await deferToThread(wait_for, lambda: site.ended and control.ended)
    assert set(reactor.getDelayedCalls()) <= before[0] and set(reactor.getReaders()) <= before[1]
