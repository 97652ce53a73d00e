"""Whatever arrives, each parser gives a result or its own error."""

import json
from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from daemonkit.errors import UserError
from snowflake_broker import amp
from snowflake_broker.bridges import DEFAULT_BRIDGE, Bridge, BridgeList, read_bridge_list
from snowflake_broker.group.url import parse_redis_url
from snowflake_broker.pacing import read_intervals
from tests.snowflake_broker.memory import MemoryBroker
from tests.snowflake_broker.support import answer_body, description, offer_body, poll_body

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

_values = st.recursive(
    st.sampled_from([None, True, "1.3", "open", "sid", "\ud800", "wss://a", description("offer", "v=0")])
    | st.integers()
    | st.floats()
    | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["type", "sdp"]), inner),
    max_leaves=3,
)


@st.composite
def damaged(draw, valid):
    """A valid message with other values in it, or with other bytes in its midst."""
    version, _, text = valid.rpartition(b"\n")
    fields = json.loads(text)
    changes = draw(st.dictionaries(st.sampled_from([*fields, *map(str.upper, fields)]), _values, max_size=2))
    data = version + b"\n" * bool(version) + json.dumps(fields | changes).encode()
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.just(b"") | st.binary(max_size=3)) + data[at + draw(st.integers(0, 1)) :]


@seeded
@given(
    damaged(poll_body("sid", Clients=0, AcceptedRelayPattern="$")),
    damaged(offer_body(fingerprint="")) | damaged(description("offer", "v=0").encode()),
    damaged(answer_body("sid")),
)
def test_no_request_gives_a_500_or_goes_unanswered(poll, offer, answer):
    broker = MemoryBroker()
    exchanges = [
        broker.post("/proxy", poll),
        broker.post("/proxy", poll_body("sid", Version=1.1)),
        broker.post("/client", offer),
        broker.send("GET", f"/amp/client/{amp.encode_path(offer)}"),
        broker.post("/answer", answer),
    ]
    broker.clock.pump([5, 5, 5])
    assert {exchange.response.status for exchange in exchanges} <= {200, 400, 503, 504}


@seeded
@given(st.binary(), st.text())
def test_amp_carries_any_message(message, padding):
    assert amp.decode_path(amp.encode_path(message, padding)) == message
    assert amp.unarmor(amp.armor(message)) == message


@seeded
@given(damaged(b'{"webSocketAddress": "wss://a/", "fingerprint": "%b"}' % (b"A" * 40)))
def test_any_bridge_list_is_read_or_refused(tmp_path_factory, data):
    (path := tmp_path_factory.getbasetemp() / "fuzzed-bridges").write_bytes(data)
    with suppress(UserError):
        (bridge,) = read_bridge_list(path).by_fingerprint.values()
        assert bridge.url.startswith(("ws://", "wss://"))


@seeded
@given(damaged(b'{"open_poll_interval": 5}'))
def test_any_poll_intervals_are_read_or_refused(tmp_path_factory, data):
    (path := tmp_path_factory.getbasetemp() / "fuzzed-intervals").write_bytes(data)
    with suppress(UserError):
        assert all(type(value) is int and value >= 0 for value in read_intervals(path).values())


@seeded
@given(
    st.sampled_from(["redis://", "rediss://", "unix://", ""]), *[st.text("a1:/@?#[]%=.é ", max_size=8)] * 2
)
def test_no_message_about_a_redis_url_repeats_its_password(scheme, before, after):
    try:
        address = parse_redis_url(f"{scheme}{before}:hush@{after}")
    except UserError as error:
        assert "hush" not in str(error)
    else:
        assert address.host


_hosts = st.text("ab", min_size=1, max_size=3)


@seeded
@given(st.lists(_hosts, min_size=1, max_size=4), st.none() | st.text("ab^$*", max_size=4))
def test_a_reach_takes_just_the_bridges_that_its_pattern_does(hosts, pattern):
    fingerprints = [DEFAULT_BRIDGE.fingerprint, "1" * 40, "2" * 40, "3" * 40]
    bridges = [Bridge.at(f"wss://{host}/", each) for host, each in zip(hosts, fingerprints, strict=False)]
    reach = BridgeList(bridges).reach(pattern)
    for host, bridge in zip(hosts, bridges, strict=True):
        if pattern is None:
            expected = bridge is bridges[0]
        else:
            suffix = pattern.removesuffix("$")
            expected = host == suffix[1:] if suffix.startswith("^") else host.endswith(suffix)
        assert (reach is not None and bridge.target.endswith(reach)) == expected
