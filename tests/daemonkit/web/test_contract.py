"""What both HTTP channels promise."""

from twisted.trial.unittest import SynchronousTestCase

from daemonkit.web.limits import Limits
from tests.daemonkit.web.sample import ECHO_LIMIT
from tests.daemonkit.web.wire import Served, chunked, message

LIMITS = Limits()


class Contract:
    def setUp(self):
        self.serve()

    def serve(self, **limits):
        self.served = Served(stock=self.stock, limits=Limits(**limits))
        self.api = self.served.api
        self.peer = self.served.connect()

    def ask(self, *pieces):
        return self.peer.send(*pieces).reply()

    def assertRefused(self, data, status, cause):
        peer = self.served.connect().send(data)
        reply = peer.reply()
        self.assertEqual(reply.status, status)
        self.assertIn(cause, reply.body.decode())
        self.assertTrue(peer.closed)
        self.assertEqual(self.api.echoed, [])

    def test_a_connection_is_kept_for_more_requests(self):
        for body in (b"one", b"", b"three"):
            reply = self.ask(message("POST", "/echo", body=body))
            self.assertEqual((reply.status, reply.body), (200, body))
            self.assertEqual(reply.headers["Content-Length"], str(len(body)))
        self.assertFalse(self.peer.closed)

    def test_connection_close_ends_it(self):
        self.peer.send(message("GET", "/healthz", "Connection: close") + message("POST", "/echo", body=b"x"))
        self.assertEqual(self.peer.reply().headers["Connection"], "close")
        self.assertTrue(self.peer.closed)
        self.assertEqual(self.api.echoed, [])

    def test_pipelined_requests_wait_for_a_long_poll(self):
        self.peer.send(message("GET", "/wait") + message("POST", "/echo", body=b"a") + chunked("/echo", b"b"))
        self.assertEqual((self.peer.replies(), self.api.echoed), ([], []))
        self.api.release(None)
        self.assertEqual([reply.body for reply in self.peer.replies()], [b"released", b"a", b"b"])

    def test_a_flood_of_pipelined_requests_is_answered_in_order_until_the_connection_closes(self):
        self.peer.send(b"".join(message("POST", "/echo", body=b"%d" % number) for number in range(1000)))
        bodies = [int(reply.body) for reply in self.peer.replies()]
        self.assertEqual(bodies, list(range(len(bodies))))
        self.assertTrue(len(bodies) == 1000 or self.peer.closed)

    def test_reading_pauses_when_input_piles_up_behind_a_long_poll(self):
        self.peer.send(message("GET", "/wait"), *[message("POST", "/echo", body=bytes(1000))] * 70)
        self.assertEqual(self.peer.transport.producerState, "paused")

    def test_chunked_body(self):
        self.assertEqual(self.ask(chunked("/echo", b"way", b"post")).body, b"waypost")

    def test_a_trailer_is_not_a_header_of_the_next_request(self):
        self.ask(chunked("/echo", b"x", trailer=b"X-Tag: smuggled\r\n"))
        self.assertEqual(self.ask(message("GET", "/inspect/a")).json()["tag"], "")

    def test_a_body_labelled_as_a_form_is_left_alone(self):
        form = "Content-Type: application/x-www-form-urlencoded"
        self.assertEqual(self.ask(message("POST", "/echo", form, body=b'{"a": "%zz"}')).body, b'{"a": "%zz"}')

    def test_expect_100_continue(self):
        self.peer.send(message("POST", "/echo", "Expect: 100-continue", "Content-Length: 2"))
        self.assertEqual(self.peer.transport.value(), b"HTTP/1.1 100 Continue\r\n\r\n")
        self.assertEqual(self.ask(b"hi").body, b"hi")

    def test_too_large_a_body_is_not_invited(self):
        self.peer.send(message("POST", "/echo", "Expect: 100-continue", f"Content-Length: {ECHO_LIMIT + 1}"))
        self.assertTrue(self.peer.transport.value().startswith(b"HTTP/1.1 413"))

    def test_head_has_the_headers_of_get_and_no_body(self):
        self.peer.send(message("HEAD"), message("HEAD", "/stream/3/5"), message("GET"))
        head, streamed, get = self.peer.replies(["HEAD", "HEAD", "GET"])
        self.assertEqual((head.status, streamed.status, get.json()), (200, 200, {"status": "ok"}))
        self.assertEqual(head.headers["Content-Length"], get.headers["Content-Length"])

    def test_http_1_0_gets_no_chunks_and_a_close(self):
        reply = self.ask(message("GET", "/stream/3/2", version="1.0"))
        self.assertEqual((reply.body, reply.headers["Transfer-Encoding"]), (b"001122", None))
        self.assertTrue(self.peer.closed)

    def test_an_upgrade_is_declined_and_its_request_answered(self):
        upgrade = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA")
        reply = self.ask(message("POST", "/echo", *upgrade, body=b"hello"))
        self.assertEqual((reply.status, reply.body), (200, b"hello"))

    def test_statuses_with_no_body(self):
        self.peer.send(message("GET", "/status/204"), message("GET", "/status/304"), message("GET"))
        self.assertEqual([reply.status for reply in self.peer.replies()], [204, 304, 200])

    def test_paths_queries_and_headers_are_decoded(self):
        seen = self.ask(message("GET", "/inspect/caf%C3%A9/?q=a+b%26", "X-Tag: one ", "x-tag: two")).json()
        self.assertEqual((seen["name"], seen["q"], seen["tag"]), ("café", "a b&", "one, two"))

    def test_absolute_form(self):
        self.assertEqual(self.ask(message("GET", "http://elsewhere/inspect/a?q=b")).json()["q"], "b")

    def test_a_header_value_cannot_add_a_header(self):
        reply = self.ask(message("GET", "/status/200?text=a%0D%0ASet-Cookie:+b"))
        self.assertIsNone(reply.headers["Set-Cookie"])

    def test_refusals_name_their_cause_and_keep_the_connection(self):
        for request, status, cause in [
            (message("GET", "/nowhere"), 404, b"nothing at this path"),
            (message("GET", "/echo"), 405, b"only POST"),
            (message("GET", "/inspect/%ff"), 400, b"not UTF-8"),
            (message("GET", "/inspect/a?q=%ff"), 400, b"q is not UTF-8"),
            (message("GET", "/refuse"), 429, b"slow down"),
        ]:
            reply = self.ask(request)
            self.assertEqual((reply.status, reply.headers["Access-Control-Allow-Origin"]), (status, "*"))
            self.assertIn(cause, reply.body)
        self.assertEqual(reply.headers["Retry-After"], "3")
        self.assertFalse(self.peer.closed)

    def test_a_bug_is_logged_and_not_shown(self):
        reply = self.ask(message("GET", "/bug?q=secret"))
        self.assertEqual((reply.status, reply.body), (500, b"internal error\n"))
        self.flushLoggedErrors()

    def test_ambiguous_or_malformed_framing_is_refused(self):
        ending = b"1\r\na\r\n0\r\n\r\n"
        for data in [
            message("POST", "/echo", "Content-Length: 3", "Transfer-Encoding: chunked") + ending,
            message("POST", "/echo", "Transfer-Encoding: chunked", "Content-Length: 3") + ending,
            message("POST", "/echo", "Content-Length: 1", "Content-Length: 2") + b"ab",
            message("POST", "/echo", "Content-Length: -1"),
            message("POST", "/echo", "Content-Length: +1") + b"a",
            message("POST", "/echo", "Content-Length : 1") + b"a",
            message("POST", "/echo", "Transfer-Encoding: gzip") + ending,
            message("POST", "/echo", "Transfer-Encoding: gzip, chunked") + ending,
            message("POST", "/echo", "Transfer-Encoding: chunked") + b"zz\r\n",
            message("POST", "/echo", "no colon"),
            b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03\r\n\r\n",
        ]:
            self.assertRefused(data, 400, "")

    def test_a_refusal_follows_the_replies_that_were_due(self):
        self.peer.send(message("GET", "/wait") + b"nonsense\r\n\r\n")
        self.api.release(None)
        self.assertEqual([reply.status for reply in self.peer.replies()], [200, 400])

    def test_body_limit(self):
        self.assertRefused(message("POST", "/echo", f"Content-Length: {ECHO_LIMIT + 1}"), 413, "1,000 bytes")
        self.assertRefused(chunked("/echo", bytes(ECHO_LIMIT), b"x")[:-5], 413, "1,000 bytes")
        self.assertEqual(len(self.ask(message("POST", "/echo", body=bytes(ECHO_LIMIT))).body), ECHO_LIMIT)
        self.assertEqual(self.served.server.buffered_body_bytes, 0)

    def test_all_arriving_bodies_share_a_limit(self):
        self.serve(buffered_body_bytes=1500)
        start = message("POST", "/echo", "Content-Length: 1000")
        self.peer.send(start, bytes(450), bytes(450))
        self.assertEqual(self.served.connect().send(start, bytes(450), bytes(450)).reply().status, 503)
        self.peer.hang_up()
        self.assertEqual(self.served.server.buffered_body_bytes, 0)

    def test_header_limits(self):
        long = "x" * LIMITS.header_bytes
        self.assertRefused(message("GET", "/healthz", f"X-Tag: {long}"), 431, "32,768 bytes")
        self.assertRefused(message("GET", f"/{long}"), 431, "32,768 bytes")
        self.assertRefused(message("GET", "/healthz")[:-2] + f"X-Tag: {long}".encode(), 431, "32,768 bytes")
        self.assertRefused(message("GET", "/healthz", *(f"X-{n}: a" for n in range(100))), 431, "100 lines")
        self.assertRefused(message("GET", "/healthz", *["X-Tag: a"] * 100), 431, "100 lines")
        self.assertEqual(self.ask(message("GET", "/healthz", *(f"X-{n}: a" for n in range(99)))).status, 200)

    def test_trickled_headers_time_out(self):
        self.peer.send(b"GET /healthz HTTP/1.1\r\nX-Tag: ")
        for _ in range(LIMITS.header_seconds):
            self.served.wait(1)
            self.assertFalse(self.peer.send(b"a").closed)
        self.served.wait(1)
        self.assertEqual(self.peer.reply().status, 408)

    def test_a_trickled_body_times_out(self):
        self.peer.send(message("POST", "/echo", "Content-Length: 500"))
        for _ in range(LIMITS.body_seconds):
            self.served.wait(1)
            self.assertFalse(self.peer.send(b"a").closed)
        self.served.wait(1)
        self.assertIn(b"body did not arrive within 30 s", self.peer.reply().body)

    def test_blank_lines_do_not_hold_a_connection(self):
        for _ in range(LIMITS.header_seconds + 2):
            self.peer.send(b"\r\n")
            self.served.wait(1)
        self.assertTrue(self.peer.closed)

    def test_silent_and_idle_connections_close(self):
        silent = self.served.connect()
        self.ask(message())
        self.served.wait(LIMITS.header_seconds + 1)
        self.assertEqual((silent.closed, self.peer.closed), (True, False))
        self.served.wait(LIMITS.idle_seconds)
        self.assertEqual((self.peer.closed, self.peer.replies()), (True, []))

    def test_a_refused_peer_that_stays_is_cut_off(self):
        self.peer.send(b"nonsense\r\n\r\n")
        self.served.wait(LIMITS.linger_seconds + 1)
        self.assertTrue(self.peer.transport.disconnected)

    def test_a_long_poll_has_no_timeout(self):
        self.peer.send(message("GET", "/wait"))
        self.served.wait(LIMITS.idle_seconds * 2)
        self.api.release(None)
        self.assertEqual(self.peer.reply().body, b"released")

    def test_a_hang_up_cancels_the_poll(self):
        self.peer.send(message("GET", "/wait"))
        self.assertEqual(len(self.api.waiters), 1)
        self.peer.hang_up()
        self.assertEqual((self.api.waiters, self.served.server.connections), ([], set()))

    def test_connection_limit(self):
        self.serve(connections=1)
        refused = self.served.connect()
        self.assertEqual((refused.reply().status, refused.closed), (503, True))
        refused.hang_up()
        self.peer.hang_up()
        self.assertEqual(self.served.connect().send(message()).reply().status, 200)

    def test_a_stream_obeys_back_pressure(self):
        self.peer.send(message("GET", "/wait") + message("GET", "/stream/3/2"))
        self.peer.transport.producer.pauseProducing()
        self.api.release(None)
        self.assertLessEqual(self.api.chunks_made, 1)
        self.peer.transport.producer.resumeProducing()
        self.assertEqual([reply.body for reply in self.peer.replies()], [b"released", b"001122"])

    def test_a_peer_that_does_not_read_is_cut_off(self):
        self.peer.send(message("GET", "/wait"))
        self.peer.transport.producer.pauseProducing()
        self.served.wait(LIMITS.stalled_seconds + 1)
        self.assertTrue(self.peer.transport.disconnected)

    def test_a_stream_that_fails_is_not_passed_off_as_whole(self):
        self.peer.send(message("GET", "/stream/2/3?fail=1"))
        self.assertTrue(self.peer.transport.disconnected)
        self.assertTrue(self.peer.transport.value().endswith(b"111\r\n"))

    def test_draining_closes_idle_connections_and_waits_for_busy_ones(self):
        busy = self.served.connect().send(message("GET", "/wait"))
        drained = self.served.server.drain(5)
        self.assertEqual((self.peer.closed, busy.closed), (True, False))
        self.peer.hang_up()
        self.api.release(None)
        self.assertEqual((busy.reply().body, busy.closed), (b"released", True))
        self.assertNoResult(drained)
        busy.hang_up()
        self.successResultOf(drained)

    def test_draining_has_a_deadline(self):
        self.peer.send(message("GET", "/wait"))
        drained = self.served.server.drain(5)
        self.served.wait(5)
        self.successResultOf(drained)
        self.assertTrue(self.peer.transport.disconnected)

    def test_a_visitor_by_onion_is_not_local(self):
        self.assertTrue(self.ask(message("GET", "/inspect/a")).json()["local"])
        visitor = self.served.connect(onion=True).send(message("GET", "/inspect/a"))
        self.assertFalse(visitor.reply().json()["local"])


class LeanTests(Contract, SynchronousTestCase):
    stock = False


class StockTests(Contract, SynchronousTestCase):
    stock = True
