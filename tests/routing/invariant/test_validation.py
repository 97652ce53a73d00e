"""The ttl, and validation in the background."""

import json
from itertools import pairwise

from twisted.internet.defer import Deferred

from routing.invariant import InvalidToken, Receipt, TokenVerifier
from routing.invariant.records import MINUTE, Record
from tests.routing.invariant.world import ALICE, AWAY, BOB, HOME, STALLS, BrokerCase


class TtlTests(BrokerCase):
    def test_it_counts_down_to_1_and_a_validation_renews_it(self):
        self.register(ttl=5000)
        self.wait(2)
        self.assertEqual((self.locate().ttl, len(self.asked)), (3000, 1))
        self.wait(3)
        self.assertEqual([self.locate().ttl, self.locate().ttl], [1, 5000])

    def test_the_default_is_for_registrations_without_one(self):
        self.start(default_ttl=7000)
        for fields, expected in [({}, 7000), ({"ttl": None}, 7000), ({"ttl": 0}, 0), ({"ttl": 9}, 9)]:
            self.register(**fields)
            self.assertEqual(self.locate().ttl, expected)

    def test_a_token_lasts_a_minute_longer(self):
        verifier = TokenVerifier(ALICE, Receipt(**json.loads(self.register(ttl=5000).body)))
        token, now = self.locate().token, self.clock.seconds()
        self.assertEqual(verifier.verify(token, now + 64).expiry, (now + 65) * 1000)
        self.assertRaises(InvalidToken, verifier.verify, token, now + 65)

    def test_setting_the_clock_back_stretches_nothing(self):
        self.register(ttl=5000)
        self.servers[HOME] = BOB
        self.clock.rightNow -= 86_400
        self.assertEqual(self.locate().ttl, 5000)
        self.assertIsNone(self.locate())


class ValidationTests(BrokerCase):
    def test_a_lookup_validates_after_10_to_15_minutes(self):
        self.register()
        self.clock.advance(599)
        self.locate()
        self.assertEqual(len(self.asked), 1)
        self.clock.advance(301)
        self.assertEqual(len(self.asked), 1)
        self.locate()
        self.locate()
        self.assertEqual(len(self.asked), 2)

    def test_the_wait_is_spread_over_its_range(self):
        waits = [Record(ALICE, (), (), None, 0, False, 1).renewed(0).due_at for _ in range(500)]
        self.assertEqual({wait // MINUTE for wait in waits}, {10, 11, 12, 13, 14})

    def test_lookups_do_not_wait_and_start_only_one(self):
        self.register(ttl=1000)
        self.servers[HOME] = STALLS
        self.wait(1)
        self.assertEqual({self.locate().ttl for _ in range(20)}, {1})
        self.assertEqual(len(self.asked), 2)

    def test_another_id_is_dropped_at_once(self):
        self.register(ttl=1000, kind="find")
        self.servers[HOME] = BOB
        self.wait(1)
        self.assertEqual(self.locate().url, HOME)
        self.assertEqual((self.locate(), self.result(self.client.servers("find"))), (None, []))

    def test_a_server_that_nobody_asks_for_is_checked_too(self):
        self.register(kind="find")
        self.servers[HOME] = BOB
        self.wait(91 * 60, step=60)
        self.assertEqual(self.result(self.client.servers("find")), [])

    def test_a_silent_server_is_retried_with_back_off_and_dropped_after_a_day(self):
        self.register(ttl=1000)
        del self.servers[HOME]
        self.wait(1)
        began, tries = self.clock.seconds(), []
        while self.locate():
            if len(self.asked) > len(tries) + 1:
                tries.append(self.clock.seconds() - began)
            self.clock.advance(max(1, (self.clock.seconds() - began) / 20))
        gaps = [later - earlier for earlier, later in pairwise(tries)]
        self.assertTrue(gaps[0] <= 3 and gaps[6] > 30 and gaps[-1] > 3600, gaps)
        self.assertTrue(24 <= (self.clock.seconds() - began) / 3600 < 29)

    def test_a_server_that_returns_is_renewed_without_a_lookup_and_forgiven(self):
        self.register(ttl=60_000)
        for _ in range(2):
            del self.servers[HOME]
            self.wait(60)
            self.locate()
            self.servers[HOME] = ALICE
            self.wait(4)
            self.assertGreater(self.locate().ttl, 50_000)
            self.clock.advance(2 * 86_400)

    def test_of_several_urls_the_working_ones_come_first_and_the_usurped_go(self):
        third = "http://third.example"
        self.servers.update({AWAY: ALICE, third: ALICE})
        self.register([HOME, AWAY, third], ttl=1000)
        self.servers.update({HOME: None, AWAY: BOB})
        self.wait(1)
        self.locate()
        self.assertEqual((self.locate().urls, self.locate().ttl), ((third, HOME), 1000))

    def test_a_slow_validation_does_not_undo_a_move(self):
        self.register(ttl=1000)
        slow = self.servers[HOME] = Deferred()
        self.wait(1)
        self.locate()
        self.servers.update({HOME: None, AWAY: ALICE})
        self.register(AWAY)
        slow.callback(BOB)
        self.assertEqual(self.locate().url, AWAY)

    def test_a_validation_cut_short_by_a_restart_is_taken_up_again(self):
        self.register(ttl=1000)
        self.servers[HOME] = STALLS
        self.wait(1)
        self.locate()
        self.start()
        self.servers[HOME] = BOB
        self.wait(46)
        self.assertIsNone(self.locate())
