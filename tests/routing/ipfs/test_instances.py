"""Two real routers on one PostgreSQL."""

import time

import pytest

from routing.ipfs import sign_record
from tests.routing.ipfs.live import ROUTER, Announcer, announce, found, health
from tests.routing.ipfs.samples import CID, HOUR, IPNS, cid, ids, peer_key
from tests.support.daemons import wait_for
from tests.support.postgres import PASSWORD


@pytest.fixture
def start_two(daemons, postgres):
    url = postgres.new_database()
    return lambda *options: [daemons.start(ROUTER, "--database", url, *options) for _ in range(2)]


def test_instances_share_records_page_tokens_and_the_cap(start_two):
    routers, keys = start_two("--max-records", "4"), [peer_key(number) for number in range(5)]
    statuses = [announce(routers[index % 2], key, [CID]).status for index, key in enumerate(keys)]
    assert statuses == [200, 200, 200, 200, 503]
    seen, token = [], ""
    for router in routers * 2:
        page = router.request("GET", f"/routing/v1/providers/{CID}?pageLimit=1&pageToken={token}").json()
        seen, token = seen + page["Providers"], page.get("NextPageToken")
    assert (ids(seen), token) == (sorted(key.peer_id for key in keys[:4]), None)
    name = f"/routing/v1/ipns/{keys[0].ipns_name}"
    records = [sign_record(keys[0], "/ipfs/x", sequence=each, expires=time.time() + HOUR) for each in (2, 1)]
    for router, record in zip(routers, records, strict=True):
        router.request("PUT", name, record, {"content-type": IPNS})
    assert routers[1].request("GET", name).body == records[0]


def test_killing_postgres_or_an_instance_under_load_loses_nothing_and_service_resumes(start_two, postgres):
    routers = start_two()
    with Announcer(routers * 2) as announcer:
        announcer.wait_for_more(30)
        postgres.kill()
        announcer.wait_for_more(5, 503)
        wait_for(lambda: {health(router) for router in routers} == {"degraded"})
        # An empty answer would be cached, and believed.
        assert routers[0].request("GET", f"/routing/v1/providers/{cid('any')}").status == 503
        postgres.start()
        wait_for(lambda: {health(router) for router in routers} == {"ok"})
        announcer.wait_for_more(30)
        routers[0].kill()
        announcer.wait_for_more(10)
    assert set(announcer.statuses.values()) <= {200, 503, None}
    announcer.check(routers[1])
    assert found(routers[1], cid("any")) == []
    assert PASSWORD not in routers[0].log + routers[1].log
