"""Whatever the order of polls, offers, answers, hang-ups, timeouts and outages, nothing goes astray."""

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from snowflake_broker.bridges import DEFAULT_BRIDGE
from snowflake_broker.messages import NAT_TYPES
from tests.snowflake_broker.support import SECOND_BRIDGE, SUCCESS, sdp_of
from tests.snowflake_broker.worlds import LocalWorld

_nats = st.sampled_from(["open", "open", *NAT_TYPES])
_numbers = st.integers(0, 30)
_ACTIONS = [
    *[st.tuples(st.just("poll"), _nats, st.integers(-1, 2), st.sampled_from(["$", None, "example$"]))] * 2,
    st.tuples(st.just("offer"), _nats, st.sampled_from([DEFAULT_BRIDGE, SECOND_BRIDGE])),
    st.tuples(st.just("answer"), _numbers),
    st.tuples(st.just("hang_up"), _numbers),
    st.tuples(st.just("wait"), st.sampled_from([0.5, 2.5, 4.9, 9.9])),
]
_OUTAGES = [st.tuples(st.just("cut_off"), st.integers(0, 2)), st.tuples(st.just("rejoin"))]
_SETTINGS = settings(
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def _scripts(actions):
    return st.lists(st.tuples(st.one_of(actions), st.integers(0, 2), st.booleans()), min_size=15, max_size=40)


class Run:
    def __init__(self, world, script):
        self.world, self.polls, self.clients, self.answers = world, {}, {}, []
        for (action, *arguments), at, settle in script:
            getattr(self, action)(*arguments, at=at, settle=False)
            if settle:
                world.settle()
        world.settle()
        for _ in range(3):
            world.advance(10)

    def poll(self, nat, load, pattern, **where):
        sid = f"proxy {len(self.polls)}"
        self.polls[sid] = self.world.poll(sid, NAT=nat, Clients=load, AcceptedRelayPattern=pattern, **where)

    def offer(self, nat, bridge, **where):
        name = f"client {len(self.clients)}"
        self.clients[name] = self.world.offer(name, nat=nat, fingerprint=bridge.fingerprint, **where)

    def offers_held(self):
        matched = {sid: poll.reply for sid, poll in self.polls.items() if "Offer" in (poll.reply or {})}
        return {sid: sdp_of(reply["Offer"]) for sid, reply in matched.items()}

    def answer(self, number, **where):
        held = list(self.offers_held().items()) or [("stranger", "nobody")]
        sid, name = held[-1 - number % len(held)]
        sdp = f"{name}/{len(self.answers)}"
        self.answers.append((name, sdp, self.world.answer(sid, sdp, **where)))

    def hang_up(self, number, **where):
        if calls := [call for call in [*self.polls.values(), *self.clients.values()] if not call.reply]:
            calls[number % len(calls)].hang_up()

    def wait(self, seconds, **where):
        self.world.clock.advance(seconds)

    def cut_off(self, instance, **where):
        self.world.cut_off(instance)

    def rejoin(self, **where):
        self.world.beat()

    def check(self):
        for call in [*self.polls.values(), *self.clients.values(), *(call for *_, call in self.answers)]:
            assert [type(reply) for reply in call.replies] == [dict] * (not call.hung_up)
        for name, client in self.clients.items():
            if "answer" in (client.reply or {}):
                assert sdp_of(client.reply["answer"]).split("/")[0] == name
        assert self.world.leftovers() == []

    def check_winners(self):
        """Only without outages, in which a proxy may be told that its client has gone when it has not."""
        for name, client in self.clients.items():
            assert list(self.offers_held().values()).count(name) <= 2
            winners = [sdp for whose, sdp, call in self.answers if whose == name and call.reply == SUCCESS]
            assert len(winners) <= 1
            if "answer" in (client.reply or {}):
                assert winners == [sdp_of(client.reply["answer"])]


@settings(_SETTINGS, max_examples=200)
@given(script=_scripts(_ACTIONS))
def test_each_request_gets_one_reply_and_nothing_is_left(script):
    run = Run(LocalWorld(), script)
    run.check()
    run.check_winners()


@settings(_SETTINGS, max_examples=80)
@given(script=_scripts(_ACTIONS))
def test_the_same_across_instances(make_redis_world, script):
    run = Run(make_redis_world(), script)
    run.check()
    run.check_winners()


@settings(_SETTINGS, max_examples=80)
@given(script=_scripts(_ACTIONS + _OUTAGES))
def test_the_same_while_instances_lose_and_regain_redis(make_redis_world, script):
    Run(make_redis_world(), [*script, (("rejoin",), 0, True)]).check()
