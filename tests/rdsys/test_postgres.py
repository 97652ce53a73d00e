"""Several backends on one real PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor

from tests.rdsys.rig import bearer
from tests.rdsys.running import Stream, configure, get, pools, post
from tests.rdsys.samples import LINK, Sample, posted, samples, write_authority
from tests.support.daemons import run_waypost, wait_for

BRIDGES = samples(300, request=None)
PROBES = {"probe_tokens": {"a": "a-secret"}, "probe_pools": ["https", "moat"]}


def share(daemon):
    return daemon.request("GET", "/targets?country=ru", None, bearer("a")).json()["bridge_lines"]


def start_pair(daemons, tmp_path, url, **second_keys):
    """Each has its own copy of the files, and both first find them at the same moment."""
    pair = []
    for name, keys in (("first", {}), ("second", second_keys)):
        folder = tmp_path / name
        folder.mkdir()
        pair.append(daemons.start("rdsys", *configure(folder, [], **PROBES, **keys), "--database", url))
    for name in ("first", "second"):
        write_authority(tmp_path / name, BRIDGES)
    wait_for(lambda: all(sum(map(len, pools(each).values())) == len(BRIDGES) for each in pair))
    return pair


def test_instances_agree_on_pools_and_shares_and_hear_of_each_others_posts(daemons, tmp_path, postgres):
    proportions = {"https": 1, "moat": 9}
    first, second = start_pair(
        daemons, tmp_path, postgres.new_database(), distribution_proportions=proportions
    )
    assert pools(first) == pools(second)
    with ThreadPoolExecutor() as threads:
        one, other = threads.map(share, (first, second))
        assert one == other and len(one) == 5
        statuses = threads.map(
            lambda each, token: post(each, token, posted(900)), (first, second), ("https", "moat")
        )
        assert sorted(statuses) == [200, 409]
    assert pools(first) == pools(second)

    with Stream(second) as stream:
        stream.next()
        assert post(first, "https", posted(901)) == 200
        assert stream.next() == [901]
        mover = pools(first)["moat"][0]
        write_authority(
            tmp_path / "first", [Sample(mover), *(each for each in BRIDGES if each.number != mover)]
        )
        assert stream.next() == [mover]
    assert post(second, "gettor", LINK) == 200
    assert len(get(first, "gettor")) == 1


def test_while_postgres_is_dead_pools_are_served_and_posts_get_503(daemons, tmp_path, postgres):
    first, second = start_pair(daemons, tmp_path, postgres.new_database())
    assert post(first, "https", posted(900)) == 200
    before = pools(second)
    with Stream(second) as stream:
        stream.next()
        postgres.kill()
        assert post(first, "https", posted(901)) == 503
        assert pools(first) == pools(second) == before
        wait_for(lambda: second.request("GET", "/healthz").json()["status"] == "degraded")
        refuser = before["https"][0]
        changed = [
            Sample(refuser, "none"),
            Sample(500, None),
            *(each for each in BRIDGES if each.number != refuser),
        ]
        for name in ("first", "second"):
            write_authority(tmp_path / name, changed)
        assert stream.next("gone") == [refuser]

        postgres.start()
        wait_for(lambda: post(first, "https", posted(902)) == 200, 60)
        wait_for(lambda: 902 in stream.next())
    wait_for(lambda: (both := pools(first)) == pools(second) and 500 in both["https"] + both["moat"])
    assert [number for number in pools(second)["https"] if number >= 900] == [900, 902]
    wait_for(lambda: {each.request("GET", "/healthz").json()["status"] for each in (first, second)} == {"ok"})
    assert "pg-secret" not in first.log + second.log


def test_migrate_keeps_pools_posts_and_shares(daemons, tmp_path, postgres):
    embedded, url = daemons.start("rdsys", *configure(tmp_path, BRIDGES, **PROBES)), postgres.new_database()
    assert post(embedded, "https", posted(900)) == post(embedded, "gettor", LINK) == 200
    before = pools(embedded), share(embedded), get(embedded, "gettor")
    embedded.stop()
    result = run_waypost("migrate", "--state-dir", embedded.state_dir, "--database", url)
    assert (result.returncode, "count matches" in result.stdout) == (0, True), result.stderr

    (tmp_path / "url").write_text(f"{url}\r\n", encoding="utf-16")
    arguments = configure(tmp_path, BRIDGES, **PROBES, distribution_proportions={"https": 1, "moat": 0})
    moved = daemons.start("rdsys", *arguments, "--database-file", tmp_path / "url")
    assert (pools(moved), share(moved), get(moved, "gettor")) == before
    assert post(moved, "https", posted(901)) == 200
    assert pools(moved)["https"][-2:] == [900, 901]
