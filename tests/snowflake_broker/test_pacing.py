import pytest

from snowflake_broker import pacing
from tests.snowflake_broker.memory import MemoryBroker
from tests.snowflake_broker.support import NO_MATCH, offer_body, poll_body

INTERVALS = {"open": 20_000, "moderate": 30_000, "strict": 40_000}


@pytest.fixture
def broker():
    broker = MemoryBroker()
    broker.logic.use_poll_intervals(INTERVALS)
    return broker


def poll(broker, address="192.0.2.1", nat="open"):
    return broker.post("/proxy", poll_body("sid", NAT=nat), address=address)


def test_without_a_file_nobody_is_paced():
    broker = MemoryBroker()
    polls = [poll(broker), poll(broker)]
    broker.clock.advance(10)
    assert [each.json() for each in polls] == [NO_MATCH] * 2


@pytest.mark.parametrize(
    ("nat", "pool"),
    [("unrestricted", "open"), ("moderate", "moderate"), ("restricted", "strict"), (None, "strict")],
)
def test_an_address_waits_out_its_pools_interval(broker, nat, pool):
    interval = INTERVALS[pool]
    first = poll(broker, nat=nat)
    broker.clock.advance(10)
    assert first.json() == NO_MATCH | {"NextPoll": interval}
    assert poll(broker, nat=nat).json() == {"Status": "polled too soon", "NextPoll": interval - 10_000}
    assert poll(broker, "192.0.2.2", nat).response is None
    broker.clock.advance(interval / 1000 - 10)
    assert poll(broker, nat=nat).response is None


def test_a_match_carries_the_interval_and_a_paced_poll_gets_no_client(broker):
    first, second = poll(broker), poll(broker)
    clients = [broker.post("/client", offer_body()) for _ in range(2)]
    assert (first.json()["Status"], first.json()["NextPoll"]) == ("client match", 20_000)
    assert second.json()["Status"] == "polled too soon"
    assert "error" in clients[1].json()


def test_new_intervals_apply_to_those_who_are_waiting(broker):
    first = poll(broker)
    broker.logic.use_poll_intervals(INTERVALS | {"open": 0})
    assert poll(broker).response is None
    broker.clock.advance(10)
    assert first.json()["NextPoll"] == 0


def test_the_oldest_addresses_are_forgotten_beyond_the_limit(broker, monkeypatch):
    monkeypatch.setattr(pacing, "MAX_ADDRESSES", 3)
    for number in range(5):
        poll(broker, f"192.0.2.{number}")
    assert poll(broker, "192.0.2.4").json()["Status"] == "polled too soon"
    assert poll(broker, "192.0.2.0").response is None
