"""Who may register an id, and where."""

import errno
import json
from ipaddress import ip_address

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectBindError, ConnectionLost
from twisted.trial.unittest import SynchronousTestCase
from twisted.web.util import Redirect

from routing.invariant import Receipt, TokenVerifier
from routing.invariant.broker import MAX_REGISTRATIONS_PER_ADDRESS, Sender
from routing.invariant.messages import Claim
from routing.invariant.probing import TIMEOUT_SECONDS, may_reach_private
from tests.routing.invariant.world import ALICE, AWAY, BOB, HOME, INSIDE, REMOTE, STALLS, BrokerCase

SECRET = {"authorization": "Bearer secret"}


class ProofTests(BrokerCase):
    def test_each_refusal_names_its_cause_and_stores_nothing(self):
        for server, cause in [
            (BOB, b"answers with another id"),
            (None, b"refused by other side"),
            ("the private page", b"not 64 hexadecimal digits"),
            (ALICE + " " * 2000, b"larger than the limit"),
            (Redirect(f"{HOME}/id/".encode()), b"redirects are not followed"),
        ]:
            self.servers[AWAY] = server
            reply = self.register(AWAY)
            self.assertEqual(reply.status, 422)
            self.assertIn(cause, reply.body)
            self.assertNotIn(b"private page", reply.body)
        self.assertEqual((set(self.asked), self.locate()), ({AWAY}, None))

    def test_a_server_that_stalls(self):
        self.servers[HOME] = STALLS
        pending = self.begin_registering()
        self.wait(TIMEOUT_SECONDS)
        self.assertIn(b"no complete reply within 5 s", self.result(pending).body)

    def test_spellings_of_the_id(self):
        for body in (ALICE.upper(), f"{ALICE}\r\n", f'"{ALICE}"'):
            self.servers[HOME] = body
            self.assertEqual(self.register().status, 200)

    def test_a_url_is_a_prefix_and_comes_back_as_it_was_given(self):
        self.servers[f"{AWAY}/relay/7"] = ALICE
        self.register(f"{AWAY}/relay/7/")
        self.assertEqual(self.locate().url, f"{AWAY}/relay/7/")

    def test_only_the_urls_that_answer_are_handed_out(self):
        self.servers.update({AWAY: ALICE, "http://bob.example": BOB})
        self.register(["http://dead.example", AWAY, "http://bob.example", HOME, f"{HOME}:80/"])
        self.assertEqual((self.locate().url, self.locate().urls), (AWAY, (AWAY, HOME)))


class MovingTests(BrokerCase):
    def setUp(self):
        super().setUp()
        self.receipt = Receipt(**json.loads(self.register(kind="find").body))
        self.servers[AWAY] = ALICE

    def test_a_living_server_keeps_its_id(self):
        for urls in (AWAY, [AWAY, HOME], [HOME, AWAY]):
            self.assertEqual(self.register(urls, SECRET).status, 409)
        self.assertEqual(self.locate().urls, (HOME,))

    def test_a_server_that_has_left_may_move(self):
        for old, new, left_behind in [(HOME, AWAY, None), (AWAY, HOME, BOB)]:
            self.servers.update({old: left_behind, new: ALICE})
            self.assertEqual(self.register(new).status, 200)
            self.assertEqual(self.locate().urls, (new,))

    def test_hanging_up_while_the_old_url_is_asked_moves_nothing(self):
        self.servers[HOME] = Deferred(lambda asking: asking.errback(ConnectionLost()))
        moving = Deferred.fromCoroutine(self.broker.register(Claim(ALICE, (AWAY,)), Sender()))
        moving.cancel()
        self.failureResultOf(moving, CancelledError)
        self.assertEqual(self.locate().urls, (HOME,))

    def test_a_broker_out_of_sockets_does_not_take_the_server_for_gone(self):
        self.servers[HOME] = ConnectBindError(errno.EMFILE)
        self.assertEqual(self.register(AWAY).status, 503)
        self.wait(26 * 3600, step=3600)
        self.assertEqual(self.locate().urls, (HOME,))

    def test_registering_again_changes_the_kind_and_voids_no_token(self):
        again = json.loads(self.register(f"{HOME}/", kind="slots").body)
        self.assertGreater(again["minnonce"], self.receipt.minnonce)
        self.assertGreater(
            TokenVerifier(ALICE, self.receipt).verify(self.locate().token).nonce, again["minnonce"]
        )
        self.assertEqual(
            [self.result(self.client.servers(kind)) for kind in ("find", "slots")], [[], [ALICE]]
        )

    def test_a_url_that_was_down_at_first_may_join_later_but_not_be_taken_away(self):
        self.servers[HOME] = None
        self.register([AWAY, HOME])
        self.servers[HOME] = ALICE
        self.assertEqual([self.register(urls).status for urls in (AWAY, [AWAY, HOME], HOME)], [200, 200, 409])

    def test_of_two_that_race_for_a_new_id_the_first_to_answer_keeps_it(self):
        slow = Deferred()
        self.servers.update({AWAY: slow, HOME: BOB})
        loser = self.begin_registering(AWAY, id=BOB)
        self.assertEqual(self.register(id=BOB).status, 200)
        slow.callback(BOB)
        self.assertEqual(self.result(loser).status, 409)

    def test_with_a_token_set_everyone_needs_it_and_it_moves_a_living_server(self):
        self.start(register_token="secret")
        for headers in (None, {"authorization": "Bearer wrong"}):
            reply = self.register(HOME, headers)
            self.assertEqual((reply.status, reply.header("www-authenticate")), (401, "Bearer"))
        self.result(self.client.register(ALICE, AWAY))
        self.assertEqual(self.locate().urls, (AWAY,))


class PrivateAddressTests(BrokerCase):
    def setUp(self):
        super().setUp()
        self.servers[INSIDE] = ALICE

    def test_only_a_local_request_reaches_them(self):
        for headers in (REMOTE, {"origin": "https://page.example"}):
            self.assertEqual(self.register(INSIDE, headers).status, 403)
        self.assertEqual(self.asked, [])
        self.assertEqual(self.register(INSIDE).status, 200)

    def test_a_remote_request_cannot_take_a_private_servers_id(self):
        self.register(INSIDE)
        self.assertEqual(self.register(HOME, REMOTE).status, 409)

    def test_a_private_server_is_validated_where_it_is(self):
        self.register(INSIDE, ttl=5000)
        self.wait(5)
        self.assertEqual([self.locate().ttl, self.locate().ttl], [1, 5000])


class AddressRuleTests(SynchronousTestCase):
    def test_link_local_and_multicast_are_out_of_reach_in_any_wrapping(self):
        for text in (
            "169.254.7.7",
            "fe80::7",
            "64:ff9b::a9fe:707",
            "2002:a9fe:707::",
            "224.0.0.7",
            "ff02::7",
        ):
            self.assertFalse(may_reach_private(ip_address(text)), text)
        for text in ("127.0.0.1", "10.0.0.7", "::1", "fd00::7", "64:ff9b::a00:7"):
            self.assertTrue(may_reach_private(ip_address(text)), text)


class LimitTests(BrokerCase):
    def test_a_full_broker_refuses_new_servers_only(self):
        self.start(max_servers=1)
        self.servers[AWAY] = BOB
        statuses = [self.register(ttl=1), self.register(AWAY, id=BOB), self.register(ttl=1)]
        self.assertEqual([reply.status for reply in statuses], [200, 503, 200])
        self.servers[HOME] = BOB
        self.wait(1)
        self.locate()
        self.assertEqual(self.register(AWAY, id=BOB).status, 200)

    def test_one_address_cannot_use_up_the_turns(self):
        self.start(trusted_hops=1)
        self.servers[AWAY] = STALLS
        stalled = [self.begin_registering(AWAY, REMOTE) for _ in range(MAX_REGISTRATIONS_PER_ADDRESS)]
        self.assertEqual(self.register(HOME, REMOTE).status, 429)
        self.assertEqual(self.register(HOME, {"x-forwarded-for": "192.0.2.2"}).status, 200)
        self.wait(TIMEOUT_SECONDS)
        self.assertEqual({self.result(pending).status for pending in stalled}, {422})
        self.assertEqual(self.register(HOME, REMOTE).status, 200)
