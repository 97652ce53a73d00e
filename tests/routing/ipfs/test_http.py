"""Statuses, headers, negotiation, the rate limit and metrics."""

import pytest

from routing.ipfs import ratelimit
from routing.ipfs.ratelimit import RateLimiter, TooManyRequests
from tests.routing.ipfs.samples import CID, NDJSON, cid, peer_key, read_record

ALICE = peer_key(1)
LOOKUPS = {"Providers": f"providers/{CID}", "Peers": f"peers/{ALICE.peer_id}"}


@pytest.mark.parametrize("field", LOOKUPS)
def test_statuses_and_headers_with_and_without_a_match(rig, field):
    def check(status, records, max_age):
        for kind in ("application/json", NDJSON):
            reply = rig.get(LOOKUPS[field], accept=kind)
            assert (reply.status, reply.lines()) == (
                status,
                records if kind == NDJSON else [{field: records}],
            )
            assert reply.header("content-type") == kind
            assert reply.header("cache-control") == f"public, max-age={max_age}"
            assert reply.header("last-modified") == "Fri, 15 Jan 2027 07:59:58 GMT"
            assert (reply.header("vary"), reply.header("access-control-allow-origin")) == ("Accept", "*")

    check(404, [], 15)
    rig.start(empty_status=200)
    check(200, [], 15)
    rig.announce(ALICE)
    check(200, [read_record(ALICE)], 300)


@pytest.mark.parametrize(
    ("accept", "streams"),
    [
        ("*/*", False),
        ("text/html", False),
        (f"{NDJSON},application/json", True),
        (f"{NDJSON}, application/json;q=0.8", True),
        (f"{NDJSON};q=0.5, application/json", False),
        (f"{NDJSON};q=0", False),
        (NDJSON.upper(), True),
    ],
)
def test_only_a_client_that_asks_for_a_stream_gets_one(rig, accept, streams):
    assert (rig.get(f"providers/{CID}", accept=accept).header("content-type") == NDJSON) == streams


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/", 400),
        ("GET", "/routing/v2/providers/x", 400),
        ("GET", "other", 400),
        ("GET", f"providers/{CID}/more", 400),
        ("GET", "dhtx", 400),
        ("GET", "providers", 501),
        ("POST", "providers/", 501),
        ("DELETE", f"providers/{CID}", 501),
        ("PUT", f"peers/{ALICE.peer_id}", 501),
        ("POST", f"ipns/{ALICE.ipns_name}", 501),
        ("GET", f"dht/closest/peers/{ALICE.ipns_name}", 501),
    ],
)
def test_unknown_paths_and_methods(rig, method, path, status):
    reply = rig.request(method, path)
    assert (reply.status, reply.header("access-control-allow-origin")) == (status, "*")
    assert reply.header("content-type").startswith("text/plain")


@pytest.mark.parametrize("path", ["providers", *LOOKUPS.values(), f"ipns/{ALICE.ipns_name}"])
def test_a_browsers_preflight(rig, path):
    reply = rig.request("OPTIONS", path)
    assert (reply.status, reply.header("access-control-allow-origin")) == (204, "*")
    assert "PUT" in reply.header("access-control-allow-methods")
    assert "Content-Type" in reply.header("access-control-allow-headers")


def statuses(rig, sender, count):
    return [rig.get(f"providers/{CID}", x_forwarded_for=sender).status for _ in range(count)]


def test_each_address_has_its_own_rate_limit(rig):
    rig.start(rate=1, trusted_hops=1)
    assert statuses(rig, "192.0.2.1", 5) == statuses(rig, "2001:db8::1", 5) == [404] * 4 + [429]
    assert statuses(rig, "2001:db8::2", 1) == statuses(rig, "198.51.100.7, 192.0.2.1", 1) == [429]
    assert statuses(rig, "2001:db8:0:1::1", 1) == statuses(rig, "192.0.2.2", 1) == [404]
    name = f"ipns/{ALICE.ipns_name}"
    for method, path in (("GET", LOOKUPS["Peers"]), ("GET", name), ("PUT", name), ("PUT", "providers")):
        refusal = rig.request(method, path, headers={"x-forwarded-for": "192.0.2.1"})
        assert (refusal.status, refusal.header("retry-after")) == (429, "1")
    rig.pump(1)
    assert statuses(rig, "192.0.2.1", 2) == [404, 429]


def test_local_requests_are_not_limited_but_proxied_ones_are(rig):
    rig.start(rate=1)
    assert {rig.get(f"providers/{CID}").status for _ in range(10)} == {404}
    assert statuses(rig, "127.0.0.1", 5)[-1] == 429


def test_a_large_write_leaves_a_debt_that_retry_after_states(rig):
    rig.start(rate=1, trusted_hops=1)
    sender = {"x-forwarded-for": "192.0.2.1"}
    assert rig.write(rig.signed(ALICE, Note="x" * 30_000), headers=sender).status == 200
    wait = int(rig.request("GET", f"providers/{CID}", headers=sender).header("retry-after"))
    rig.pump(wait - 1)
    assert (wait, statuses(rig, "192.0.2.1", 1)) == (5, [429])
    rig.pump(1)
    assert statuses(rig, "192.0.2.1", 1) == [200]


@pytest.mark.parametrize(("accept", "wait"), [("application/json", "4"), (NDJSON, "10")])
def test_a_large_answer_leaves_a_debt_too(rig, accept, wait):
    rig.announce(*map(peer_key, range(202)), Note="x" * 1800)
    rig.start(rate=1, trusted_hops=1)
    first, second = (
        rig.get(f"providers/{CID}", accept=accept, x_forwarded_for="192.0.2.1") for _ in range(2)
    )
    assert (first.status, second.header("retry-after")) == (200, wait)


def test_the_limiter_forgets_idle_senders_but_not_a_busy_one(rig, monkeypatch):
    monkeypatch.setattr(ratelimit, "MAX_SENDERS", 20)
    limiter = RateLimiter(rig.clock, 1)
    limiter.charge("busy", 100)
    limiter.charge("idle", 100)
    for number in range(40):
        limiter.admit(f"192.0.2.{number}")
        with pytest.raises(TooManyRequests):
            limiter.admit("busy")
    limiter.admit("idle")


def test_metrics_count_without_naming_anything(rig):
    rig.announce(ALICE, Keys=[CID, cid(1)])
    for path in (*LOOKUPS.values(), LOOKUPS["Providers"], f"providers/{cid(2)}", "providers/bad"):
        rig.get(path)
    found = [rig.metric("lookups_total", route=route, result="found") for route in ("providers", "peers")]
    assert (found, rig.metric("lookups_total", route="providers", result="empty")) == ([2, 1], 1)
    assert (rig.metric("announced_records_total"), rig.metric("refusals_total", status="422")) == (2, 1)
    text = rig.get("/prometheus").body.decode()
    assert "delegated_routing_lookups_total" in text and CID not in text and ALICE.peer_id not in text
