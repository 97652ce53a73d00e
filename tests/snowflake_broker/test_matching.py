"""The contract that both stores keep. With Redis, consecutive requests go to different instances."""

import pytest
from zope.interface.verify import verifyObject

from snowflake_broker.bridges import DEFAULT_BRIDGE, Bridge, BridgeList
from snowflake_broker.store import IMatchStore
from tests.snowflake_broker.support import (
    CLIENT_GONE,
    NO_MATCH,
    NO_PROXIES,
    SECOND_BRIDGE,
    SUCCESS,
    TIMED_OUT,
    description,
    sdp_of,
)


def order_of_service(world, polls, **offer):
    """The names of the polls, as one client after another gets them, until a client is denied."""
    order = []
    while world.offer(**offer).reply is None:
        (name,) = [name for name, poll in polls.items() if poll.reply and name not in order]
        order.append(name)
    return order


def test_the_store_provides_its_interface(world):
    assert verifyObject(IMatchStore, world.stores[0])


def test_a_rendezvous(world):
    poll = world.poll("sid")
    assert poll.reply is None
    client = world.offer("the offer é")
    assert poll.reply == {
        "Status": "client match",
        "Offer": description("offer", "the offer é"),
        "NAT": "restricted",
        "RelayURL": "wss://snowflake.torproject.net/",
    }
    assert client.reply is None
    assert world.answer("sid", "the answer").reply == SUCCESS
    assert client.reply == {"answer": description("answer", "the answer")}
    assert world.answer("sid").reply == CLIENT_GONE


@pytest.mark.parametrize(
    ("nat", "expected"),
    [
        ("open", ["restricted", "unknown", "strict", "moderate", "unrestricted", "open"]),
        ("unrestricted", ["restricted", "unknown", "strict", "moderate", "unrestricted", "open"]),
        ("moderate", ["moderate", "unrestricted", "open"]),
        ("strict", ["unrestricted", "open"]),
        ("restricted", ["unrestricted", "open"]),
        ("unknown", ["unrestricted", "open", "unknown"]),
        (None, ["unrestricted", "open", "unknown"]),
    ],
)
def test_the_pools_that_each_client_draws_on(world, nat, expected):
    nats = ["unrestricted", "moderate", "restricted", "open", "unknown", "strict"]
    assert order_of_service(world, {each: world.poll(each, NAT=each) for each in nats}, nat=nat) == expected


def test_strict_nat_keeps_two_unknowns_apart(make_world):
    world = make_world(strict_nat=True)
    polls = {nat: world.poll(nat, NAT=nat) for nat in ("unknown", "open")}
    assert order_of_service(world, polls, nat="unknown") == ["open"]


def test_the_least_load_goes_first_and_then_the_longest_wait(world):
    loads = {"a": 16, "b": 0, "c": 8, "d": -5, "e": 10**30, "f": 8, "g": 100}
    patterns = ["$", None, "torproject.net$"]
    polls = {
        sid: world.poll(sid, Clients=load, AcceptedRelayPattern=patterns[index % 3])
        for index, (sid, load) in enumerate(loads.items())
    }
    assert order_of_service(world, polls) == list("bdcfage")


@pytest.mark.parametrize(
    ("bridge", "expected"),
    [
        (DEFAULT_BRIDGE, [None, "", "$", "torproject.net$", "^snowflake.torproject.net$"]),
        (SECOND_BRIDGE, ["", "$", "bridge.example", "^02.bridge.example"]),
    ],
)
def test_a_proxy_gets_only_bridges_that_its_pattern_accepts(world, bridge, expected):
    patterns = [None, "", "$", "torproject.net$", "^snowflake.torproject.net$", "^torproject.net$"]
    patterns += ["bridge.example", "^02.bridge.example", "elsewhere$", "*^snowflake.torproject.net"]
    polls = {each: world.poll(f"sid {each}", AcceptedRelayPattern=each) for each in patterns}
    assert order_of_service(world, polls, fingerprint=bridge.fingerprint.lower()) == expected
    assert {polls[each].reply["RelayURL"] for each in expected} == {bridge.url}


def test_an_unlisted_bridge_uses_up_no_proxy(world):
    poll = world.poll("sid", AcceptedRelayPattern="$")
    assert "fingerprint" in world.offer(fingerprint="AB" * 20).reply["error"]
    assert poll.reply is None


def test_a_new_bridge_list_applies_to_waiting_proxies(world):
    polls = {sid: world.poll(sid, AcceptedRelayPattern="new.example$") for sid in "ab"}
    for broker in world.brokers:
        broker.use_bridges(BridgeList([Bridge.at("wss://new.example/")]))
    world.settle()
    assert order_of_service(world, polls) == ["a", "b"]


def test_a_poll_ends_after_ten_seconds(world):
    poll = world.poll("sid")
    world.advance(9.9)
    assert poll.reply is None
    world.advance(0.1)
    assert poll.reply == NO_MATCH
    assert world.offer().reply == NO_PROXIES


def test_a_client_has_its_reply_within_five_seconds(world):
    world.poll("sid")
    client = world.offer()
    world.advance(2.5)
    world.advance(2.4)
    assert client.reply is None
    world.advance(0.09)
    assert client.reply == TIMED_OUT
    assert world.answer("sid").reply == CLIENT_GONE


@pytest.mark.parametrize("settle", [True, False], ids=["earlier", "at the same moment"])
def test_a_proxy_that_hangs_up_gets_no_client(world, settle):
    gone, next_one = world.poll("gone", at=2), world.poll("next", at=1)
    gone.hang_up()
    if settle:
        world.settle()
    world.offer(at=0)
    assert next_one.reply["Status"] == "client match"


def test_a_client_that_hangs_up_is_gone(world):
    world.poll("sid")
    spare = world.poll("spare")
    world.offer().hang_up()
    world.advance(3)
    assert world.answer("sid").reply == CLIENT_GONE
    assert spare.reply is None


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_silent_proxy_gets_one_rival_and_the_first_answer_wins(world, order):
    _, second, third = (world.poll(sid) for sid in "abc")
    client = world.offer("the offer")
    world.advance(2.4)
    assert second.reply is None
    world.advance(0.1)
    assert sdp_of(second.reply["Offer"]) == "the offer"
    world.advance(2)
    assert [world.answer(sid, sid).reply for sid in order] == [SUCCESS, CLIENT_GONE]
    assert sdp_of(client.reply["answer"]) == order[0]
    assert third.reply is None


def test_of_two_answers_at_once_only_one_succeeds(world):
    world.poll("a")
    world.poll("b")
    client = world.offer()
    world.advance(2.5)
    answers = {sid: world.answer(sid, sid, settle=False) for sid in "ab"}
    world.settle()
    assert [sid for sid in "ab" if answers[sid].reply == SUCCESS] == [sdp_of(client.reply["answer"])]


def test_with_no_rival_a_late_answer_still_counts(world):
    world.poll("sid")
    client = world.offer()
    world.advance(4)
    assert world.answer("sid").reply == SUCCESS
    assert "answer" in client.reply


def test_a_session_id_holds_one_offer_at_a_time(world):
    world.poll("sid")
    first = world.offer()
    world.poll("sid")
    assert world.offer().reply == NO_PROXIES
    assert world.answer("sid", "for the first").reply == SUCCESS
    assert sdp_of(first.reply["answer"]) == "for the first"


def test_a_session_id_may_be_used_again(world):
    world.poll("sid")
    world.offer().hang_up()
    for _ in range(2):
        world.poll("sid")
        client = world.offer()
        assert world.answer("sid").reply == SUCCESS
        assert "answer" in client.reply


def test_racing_clients_never_share_a_proxy(world):
    polls = [world.poll(f"sid {number}") for number in range(5)]
    clients = [world.offer(f"offer {number}", settle=False) for number in range(9)]
    world.settle()
    assert len({poll.reply["Offer"] for poll in polls}) == 5
    assert [client.reply for client in clients].count(NO_PROXIES) == 4


def test_draining_sends_proxies_away_and_then_clients(make_world):
    world = make_world(client_timeout=60)
    world.poll("matched")
    client, poll = world.offer(), world.poll("waiting")
    for broker in world.brokers:
        broker.drain()
    assert [poll.reply, world.poll("late").reply, client.reply] == [NO_MATCH, NO_MATCH, None]
    world.advance(6)
    assert client.reply == TIMED_OUT
