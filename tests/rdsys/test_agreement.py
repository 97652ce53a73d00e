"""After any run of events, what a client has pieced together equals ``GET /resources``."""

import json
import tempfile
from contextlib import ExitStack
from pathlib import Path

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from rdsys.client import BackendClient
from tests.rdsys.rig import Rig
from tests.rdsys.samples import LINK, TOKENS, TYPES, Sample, fingerprint, posted

NUMBERS = st.integers(0, 5)
POOLS = st.sampled_from(["https", "moat"])
WAYS = [*Sample(0).transports, "obfs4 @:443 iat-mode=0,cert=c2VjcmV0", "obfs4 @:444", "obfs3 [2001:db8::1]:1"]
BRIDGES = st.lists(
    st.builds(
        Sample,
        NUMBERS,
        st.sampled_from([None, "https", "moat", "none"]),
        st.lists(st.sampled_from(WAYS), max_size=2).map(tuple),
        st.sampled_from(["Running", "Running Fast", "Valid"]),
        port=st.integers(1, 2),
        others=st.sampled_from([(), ("[2001:db8::2]:1",)]),
    ),
    min_size=2,
    unique_by=lambda bridge: bridge.number,
)
POSTED = st.builds(
    posted,
    st.integers(4, 8),
    type=st.sampled_from(["obfs4", "vanilla"]),
    port=st.integers(1, 2),
    blocked_in=st.sampled_from([{}, {"ru": True}]),
)
LINKS = st.fixed_dictionaries({"custom_oid": st.sampled_from([None, 1]), "link": st.sampled_from("ab")})
CONFIGS = [
    {"distribution_proportions": {"https": 1}},
    {"distribution_proportions": {"https": 1, "moat": 1}},
    {"resources": {"obfs4": {"unpartitioned": True}, "vanilla": {"distributors": ["moat"]}}},
    {"resources": None},
]
EVENTS = st.one_of(
    st.tuples(st.just("reload"), BRIDGES),
    st.tuples(st.just("post"), POOLS, st.lists(POSTED, min_size=1, max_size=3)),
    st.tuples(st.just("post"), st.just("gettor"), LINKS.map(lambda fields: [LINK | fields])),
    st.tuples(st.just("reconnect"), st.integers(0, 3)),
    st.tuples(st.just("wait"), st.sampled_from([1800, 3 * 3600])),
    st.tuples(st.just("block"), st.sets(NUMBERS)),
    st.tuples(st.just("test"), st.sets(NUMBERS, max_size=3)),
    st.tuples(st.just("configure"), st.sampled_from(CONFIGS)),
)


class Follower:
    def __init__(self, rig, origin, dialect):
        self.origin, self.told = origin, {}
        self.client = BackendClient(
            rig.clock, "http://backend", TOKENS[origin], http=rig.http, dialect=dialect
        )
        self.live = self.client.follow(origin, TYPES, self._hear)
        self.live.startService()

    def _hear(self, diff):
        for resource in diff.gone:
            del self.told[resource.identity]
        assert [each.identity in self.told for each in (*diff.new, *diff.changed)] == [
            *[False] * len(diff.new),
            *[True] * len(diff.changed),
        ]
        self.told |= {each.identity: each for each in (*diff.new, *diff.changed)}


class Run:
    def __init__(self, folder, bridges):
        self.rig, self.bridges = Rig(folder), bridges
        (folder / "block").touch()
        self.tester = self.rig.start(bridges, blocklist_file=str(folder / "block")).tester()
        views = [(origin, dialect) for origin in ("https", "moat") for dialect in ("documented", "deployed")]
        self.followers = [Follower(self.rig, *view) for view in views]

    def reload(self, bridges):
        self.bridges = bridges
        self.rig.reload(bridges)

    def post(self, token, resources):
        assert self.rig.post(token, *resources).status in (200, 400, 403, 409)

    def reconnect(self, index):
        """It stays away for the next event, and comes back after it."""
        self.followers[index].live.stopService()

    def wait(self, seconds):
        self.rig.wait(seconds)

    def block(self, numbers):
        lines = (f"fingerprint {fingerprint(number)} country-code cn\n" for number in numbers)
        (self.rig.folder / "block").write_text("".join(lines))
        self.rig.reload()

    def test(self, failing):
        self.tester.verdicts = {Sample(number).line: {"functional": False} for number in failing}
        self.rig.wait(3600)

    def configure(self, keys):
        self.rig.reload(**keys)

    def check(self, followers):
        rig = self.rig
        for follower in followers:
            if not follower.live.running:
                follower.live.startService()
        for _ in range(3):
            rig.http.flush()
            if not all(follower.live.connected for follower in followers):
                rig.wait(30)
        refusers = {bridge.fingerprint for bridge in self.bridges if bridge.request == "none"}
        for follower in followers:
            served = rig.finish(follower.client.get(follower.origin, TYPES))
            assert set(follower.live) == set(follower.told.values()) == set(served)
            assert len(follower.live) == len(served)
            assert not refusers & {getattr(each, "fingerprint", None) for each in served}

    def everything(self):
        return [sorted(map(json.dumps, self.rig.get(origin))) for origin in ("https", "moat")]


# Shrinking a failed run would take minutes.
@settings(max_examples=40, phases=[Phase.generate], derandomize=True, deadline=None, database=None)
@given(BRIDGES, st.lists(EVENTS, min_size=4, max_size=12))
def check_a_run(bridges, events):
    with ExitStack() as stack:
        run = Run(Path(stack.enter_context(tempfile.TemporaryDirectory())), bridges)
        for follower in run.followers:
            stack.callback(follower.live.stopService)
        for name, *arguments in events:
            getattr(run, name)(*arguments)
            run.check([each for each in run.followers if each.live.running or name != "reconnect"])
        # A restart forgets which files it distrusted, so that is first allowed to run out.
        run.wait(3 * 3600)
        run.check(run.followers)
        pieced_together = run.everything()
        if not run.rig.backend.inventory.reading.distrusted:
            run.rig.start()
            assert run.everything() == pieced_together


def test_a_clients_set_equals_the_pool_in_both_dialects(log):
    check_a_run()
