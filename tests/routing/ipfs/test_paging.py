"""Pages and streams of many records, on SQLite and on PostgreSQL."""

import re
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from routing.ipfs import search
from tests.routing.ipfs.samples import CID, HOUR, NDJSON, QUIC, cid, ids, peer_key

KEYS = [peer_key(number) for number in range(230)]


def peer_ids(keys):
    return sorted(key.peer_id for key in keys)


def test_pages_and_streams_hold_each_record_once(stored):
    rare = KEYS[::10]
    stored.announce(*KEYS)
    stored.pump(1)
    stored.announce(*rare, Addrs=[QUIC])
    for query, sizes, keys in (
        ("", [100, 100, 30], KEYS),
        ("pageLimit=101", [101, 101, 28], KEYS),
        ("pageLimit=115", [115, 115], KEYS),
        ("pageLimit=99999999", [230], KEYS),
        ("pageLimit=10&filter-addrs=quic", [10, 10, 3], rare),
    ):
        pages = list(stored.pages(query))
        assert [len(page) for page in pages] == sizes
        assert (
            ids(record for page in pages for record in page) == ids(stored.streamed(query)) == peer_ids(keys)
        )


def test_a_token_is_fit_for_a_url_outlives_a_restart_and_belongs_to_its_key(rig):
    rig.announce(*KEYS[:2])
    token = rig.get(f"providers/{CID}?pageLimit=1").json()["NextPageToken"]
    assert re.fullmatch(r"[a-zA-Z0-9-_.~]+", token)
    rig.start()
    assert len(rig.providers(f"pageToken={token}")) == 1
    altered = token[:9] + ("B" if token[9] == "A" else "A") + token[10:]
    for path in (f"providers/{cid('other')}", f"peers/{KEYS[0].peer_id}"):
        assert rig.get(f"{path}?pageToken={token}").status == 422
    assert rig.get(f"providers/{CID}?pageToken={altered}").status == 422


def test_a_scan_that_finds_nothing_for_long_gives_an_empty_page_and_a_token(rig, monkeypatch):
    monkeypatch.setattr(search, "MAX_SCANNED", 100)
    rig.announce(*KEYS)
    last = {key.peer_id: key for key in KEYS}[rig.streamed()[-1]["ID"]]
    rig.pump(1)
    rig.announce(last, Addrs=[QUIC])
    assert rig.get(f"providers/{CID}?transport=460").status == 200
    assert [ids(page) for page in rig.pages("transport=460")] == [[], [], [last.peer_id]]


def test_a_page_of_large_records_stays_under_the_mebibyte_that_boxo_reads(rig):
    for key in KEYS[:40]:
        rig.announce(key, Note="x" * 32_000)
    assert (
        len(rig.get(f"providers/{CID}").body) < 2**20 < len(rig.get(f"providers/{CID}", accept=NDJSON).body)
    )
    assert ids(record for page in rig.pages() for record in page) == peer_ids(KEYS[:40])


_writes = st.dictionaries(st.sampled_from(KEYS[:24]), st.sampled_from([5, 20, HOUR, 3 * HOUR]), max_size=6)
_between_pages = st.tuples(_writes, st.sampled_from([1, 1, 10, HOUR]), st.booleans())


def test_paging_during_writes_and_expiry_returns_each_lasting_record_exactly_once(stored):
    lasting_seen = Counter()

    @settings(max_examples=40)
    @given(st.lists(_writes, min_size=3, max_size=5), st.lists(_between_pages, max_size=8), st.integers(1, 5))
    def check(before, between, limit):
        stored.pump(48 * HOUR)
        expiries = {}

        def write(ttls):
            stored.write(*(stored.signed(key, AdvisoryTTL=ttl * 1000, Note=ttl) for key, ttl in ttls.items()))
            expiries.update({key.peer_id: stored.clock.seconds() + ttl for key, ttl in ttls.items()})

        def live():
            return {peer for peer, expiry in expiries.items() if expiry > stored.clock.seconds()}

        for ttls in before:
            stored.pump(1)
            write(ttls)
        lasting, seen, steps = live(), Counter(), iter(between)
        for page in stored.pages(f"pageLimit={limit}"):
            assert len(page) <= limit and set(ids(page)) <= live()
            lasting &= live()
            seen.update(ids(page))
            ttls, seconds, tidies = next(steps, ({}, 0, False))
            stored.pump(seconds)
            write(ttls)
            if tidies:
                stored.tidy()
        assert lasting <= set(seen) and set(seen.values()) <= {1}
        lasting_seen.update(lasting)

    check()
    assert lasting_seen.total() > 100
