"""Several real brokers on one PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from routing.invariant import Receipt, TokenVerifier, new_id
from tests.routing.invariant.servers import locate, register
from tests.support.daemons import wait_for
from tests.support.postgres import PASSWORD


@pytest.fixture
def brokers(daemons, postgres):
    url = postgres.new_database()
    return [daemons.start("invariant-broker", "--database", url) for _ in range(2)]


def health(broker):
    return broker.request("GET", "/healthz").json()["status"]


def test_instances_act_as_one_broker(brokers, serve):
    server = serve()
    receipt = Receipt(**register(brokers[0], server, ttl=1).json())
    assert {broker.request("GET", "/id/").body.decode() for broker in brokers} == {receipt.id}
    assert register(brokers[1], serve(server.id)).status == 409
    server.responsive.clear()
    asked = len(server.paths)
    verifier = TokenVerifier(server.id, receipt)
    nonces = [verifier.verify(locate(broker, server.id).json()["token"]).nonce for broker in brokers * 10]
    assert nonces == sorted(set(nonces))
    assert wait_for(lambda: len(server.paths) - asked) == 1


def test_killing_postgres_under_load_loses_nothing_and_service_resumes(brokers, postgres, serve):
    relay, accepted, nonces, statuses, finished = serve(), [], [], set(), []

    def work(broker):
        for _ in range(20_000):
            if finished:
                break
            server_id = new_id()
            reply = register(broker, relay, id=server_id, url=f"{relay.url}/{server_id}", kind="k")
            statuses.add(reply.status)
            if reply.status == 200:
                accepted.append(server_id)
                nonces.append(reply.json()["minnonce"])

    with ThreadPoolExecutor() as pool:
        working = [pool.submit(work, broker) for broker in brokers]
        try:
            wait_for(lambda: len(accepted) > 20)
            postgres.kill()
            wait_for(lambda: {health(broker) for broker in brokers} == {"degraded"} and 503 in statuses)
            assert brokers[0].request("GET", "/id/").status == 200
            before = len(accepted)
            postgres.start()
            wait_for(lambda: {health(broker) for broker in brokers} == {"ok"} and len(accepted) > before + 20)
        finally:
            finished.append(True)
        for each in working:
            each.result()
    assert (statuses, len(set(nonces))) == ({200, 503}, len(nonces))
    for broker in brokers:
        assert set(accepted) <= set(broker.request("GET", "/broker/servers/k/").json())
        assert PASSWORD not in broker.log


def test_a_frozen_postgres_gives_503_and_does_not_hold_up_sigterm(brokers, postgres, serve):
    server = serve()
    register(brokers[0], server)
    postgres.freeze()
    brokers[1].stop()
    assert register(brokers[0], server).status == locate(brokers[0], server.id).status == 503
    postgres.thaw()
    wait_for(lambda: locate(brokers[0], server.id).status == 200)
