"""The client, and the helper that keeps a server registered."""

import json

from treq.testing import StubTreq
from twisted.web.static import Data

from daemonkit.storage import MemoryDatabase
from routing.invariant import BrokerClient, BrokerError, InvalidToken, Membership, new_id
from routing.invariant.store import SCHEMA
from tests.routing.invariant.world import ALICE, AWAY, BOB, HOME, STALLS, BrokerCase


class ClientTests(BrokerCase):
    def other_broker(self, reply):
        resource = Data(json.dumps(reply).encode(), "application/json")
        resource.isLeaf = True
        return BrokerClient(self.clock, "http://other", http=StubTreq(resource))

    def test_the_whole_protocol(self):
        receipt = self.result(self.client.register(ALICE, HOME, kind="find", ttl=9000))
        self.assertEqual(receipt.id, self.result(self.client.id()))
        self.assertEqual((self.locate().url, self.locate().ttl, self.locate(BOB)), (HOME, 9000, None))

    def test_a_refusal_has_the_status_and_the_cause(self):
        error = self.failureResultOf(self.client.register(BOB, HOME), BrokerError).value
        self.assertEqual(error.status, 422)
        self.assertIn("another id", str(error))

    def test_an_id_or_kind_cannot_change_the_path(self):
        self.failureResultOf(self.client.locate("../register"), ValueError)
        self.failureResultOf(self.client.servers("../location"), ValueError)
        self.assertEqual(self.result(self.client.servers("what?#")), [])

    def test_other_brokers_send_one_spelling_and_no_token(self):
        for fields in ({"url": HOME}, {"urls": [HOME]}):
            found = self.result(self.other_broker({"id": ALICE, **fields}).locate(ALICE))
            self.assertEqual((found.url, found.urls, found.ttl, found.token), (HOME, (HOME,), 0, None))

    def test_replies_that_make_no_sense(self):
        for reply in ([], {"id": ALICE}, {"id": BOB, "url": HOME}):
            self.failureResultOf(self.other_broker(reply).locate(ALICE), BrokerError)
            self.failureResultOf(self.other_broker(reply).id(), BrokerError)


class MembershipTests(BrokerCase):
    def setUp(self):
        super().setUp()
        client = BrokerClient(self.clock, "http://broker", http=self)
        self.member = Membership(self.clock, client, new_id(), AWAY, kind="files")
        self.servers[AWAY] = self.member.id_resource()

    def request(self, *arguments, **options):
        """Reaches whichever broker is running now."""
        return self.http.request(*arguments, **options)

    def test_it_tries_until_it_is_accepted(self):
        self.servers[AWAY] = None
        self.member.startService()
        registered = self.member.when_registered()
        self.wait(10)
        self.assertNoResult(registered)
        self.assertIn(len(self.asked), (3, 4))
        self.assertRaises(InvalidToken, self.member.verify, "0" * 160)
        self.servers[AWAY] = self.member.id_resource()
        self.wait(20)
        token = self.member.verify(self.locate(self.member.id).token)
        self.assertGreater(token.nonce, self.successResultOf(registered).minnonce)
        self.successResultOf(self.member.when_registered())

    def test_a_refresh_voids_no_token(self):
        self.member.startService()
        token = self.locate(self.member.id).token
        self.wait(450, step=10)
        self.assertEqual((len(self.asked), self.member.verify(token).expiry), (2, 0))

    def test_it_returns_to_a_broker_that_lost_its_state(self):
        self.member.startService()
        old = self.locate(self.member.id).token
        self.database = MemoryDatabase(SCHEMA)
        self.start()
        self.wait(450, step=10)
        self.member.verify(self.locate(self.member.id).token)
        self.assertRaises(InvalidToken, self.member.verify, old)

    def test_stopping_leaves_no_timer_even_in_the_middle_of_a_registration(self):
        self.broker.stopService()
        for server in (self.member.id, STALLS):
            self.servers[AWAY] = server
            self.member.startService()
            self.member.stopService()
            self.http.flush()
            self.assertEqual(self.clock.getDelayedCalls(), [])

    def test_a_mistake_shows_at_once(self):
        self.assertRaises(ValueError, Membership, self.clock, self.client, ALICE, "localhost:80")
