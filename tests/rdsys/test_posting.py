"""``POST /resources``."""

import pytest

from rdsys import posting
from tests.rdsys.rig import bearer
from tests.rdsys.samples import LINK, TOKENS, Sample, fingerprint, posted

HOUR, DAY = 3600, 86400


def links(rig, origin="gettor"):
    return sorted(each["link"] for each in rig.get(origin, ["tblink"]))


def test_a_link_reaches_every_distributor_and_lasts_a_year(rig):
    stream = rig.start([]).stream("moat")
    reply = rig.post("gettor", LINK)
    assert (reply.status, reply.body) == (200, b"{}")
    assert LINK.items() <= stream.take()[0]["new"]["tblink"][0].items()
    rig.wait(364 * DAY)
    assert [links(rig.start(), origin) for origin in TOKENS] == [[LINK["link"]]] * 3
    rig.wait(DAY)
    assert links(rig) == links(rig.start()) == []


def test_a_link_may_have_its_own_id_and_lifetime(rig):
    rig.start([]).post("gettor", LINK | {"custom_oid": 2**64 - 1}, LINK)
    rig.post(
        "gettor",
        LINK | {"link": "https://other.example/", "custom_oid": 2**64 - 1, "custom_expiry": 5 * 10**9},
    )
    rig.wait(4)
    assert links(rig) == [LINK["link"], "https://other.example/"]
    rig.wait(1)
    assert links(rig) == [LINK["link"]]


def test_a_bridge_goes_into_its_posters_pool_for_three_hours_from_the_last_post(rig):
    stream = rig.start([]).stream()
    rig.post("https", posted(1), posted(2))
    rig.wait(2 * HOUR)
    rig.post("https", posted(2))
    assert (rig.pool("moat"), stream.news()) == ([], [{"new": [1, 2]}])
    rig.wait(HOUR)
    rig.post("https", posted(2, blocked_in={"RU": True, "ir": False}))
    assert stream.news() == [{"gone": [1]}, {"changed": [2]}]
    assert rig.get()[0]["blocked_in"] == {"ru": True}


def test_a_publishers_bridges_are_split_and_stay_put(rig):
    bridges = [posted(number, address=f"203.0.113.{number}") for number in range(20)]
    rig.start([], publishers={"obfs4": ["gettor"]}).post("gettor", *bridges, posted(20, distribution="none"))
    https, moat = rig.pool("https"), rig.pool("moat")
    assert https and moat and sorted(https + moat) == list(range(20))
    rig.start(distribution_proportions={"https": 1, "moat": 0}).post("gettor", *bridges)
    assert rig.pool("moat") == moat


@pytest.mark.parametrize("deployed", [False, True])
def test_what_is_read_in_either_dialect_can_be_posted(rig, deployed):
    vanilla = posted(2, type="vanilla", **{"or-addresses": ["[2001:db8::1]:1"]})
    rig.start([]).post("https", posted(1, Location={"countrycode": "AR", "asn": 7}), vanilla)
    read, stream = rig.get(deployed=deployed), rig.stream()
    assert rig.get()[0]["location"] == {"countrycode": "AR", "asn": 7}
    assert rig.post("https", *(read["working"] if deployed else read)).status == 200
    assert stream.take() == []


@pytest.mark.parametrize(
    ("resource", "status", "cause"),
    [
        (posted(0), 409, "authority"),
        (posted(1), 409, "authority"),
        (posted(2, port=444), 409, "another distributor"),
        (LINK, 403, "publisher"),
        (posted(9, distribution="moat"), 403, "its own name"),
        (posted(9, type="novel"), 400, "novel"),
        (posted(9, type='"'), 400, "type"),
        (posted(9, address="10.0.0.1"), 400, "private"),
        (posted(9, address="bridge.example"), 400, "address"),
        (posted(9, port=0), 400, "port"),
        (posted(9, fingerprint="AB"), 400, "fingerprint"),
        (posted(9, params={"cert": "a\nSocksPort 1"}), 400, "printable"),
        (posted(9, params={"cert": "a b=c"}), 400, "spaces"),
        (posted(9, params={"cert": "a" * 5000}), 400, "longer"),
        (LINK | {"link": "a\r\nb"}, 400, "link"),
        (LINK | {"custom_expiry": -1}, 400, "custom_expiry"),
        (None, 400, "object"),
    ],
)
def test_one_bad_resource_refuses_the_whole_post(rig, resource, status, cause):
    rig.start([Sample(0), Sample(1, "none")]).post("moat", posted(2))
    stream = rig.stream()
    reply = rig.post("https", posted(8), resource)
    assert reply.status == status
    assert "resource 1" in reply.body.decode() and cause in reply.body.decode()
    assert (stream.take(), rig.start().pool()) == ([], [0])


@pytest.mark.parametrize("body", [b"", b"{}", b"[{]", b"null"])
def test_a_body_that_is_no_list_is_400(rig, body):
    assert rig.start([]).request("POST", "/resources", body, bearer("https")).status == 400


def test_the_authority_takes_over_a_bridge_that_was_posted(rig):
    rig.start([]).post("https", posted(0), posted(1))
    rig.reload([Sample(0, "none"), Sample(1, "moat")])
    assert (rig.pool("https"), rig.pool("moat")) == ([], [1])


def test_the_block_list_applies_to_a_posted_bridge(rig):
    (rig.folder / "block").write_text(f"fingerprint {fingerprint(1)} country-code cn\n")
    rig.start([], blocklist_file=str(rig.folder / "block")).post("https", posted(1))
    assert rig.get()[0]["blocked_in"] == {"cn": True}


def test_one_token_cannot_fill_the_backend(rig, monkeypatch):
    monkeypatch.setattr(posting, "MAX_POSTS_PER_OWNER", 3)
    rig.start([]).post("https", *map(posted, range(3)))
    assert rig.post("https", posted(3)).status == 429
    assert rig.post("https", posted(2)).status == rig.post("moat", posted(3)).status == 200
    rig.wait(3 * HOUR)
    assert rig.post("https", posted(4)).status == 200


def test_a_clock_that_jumps_ahead_and_back_loses_no_post(rig):
    rig.start([]).post("https", posted(1))
    rig.wait(DAY)
    assert rig.pool() == []
    rig.wait(-DAY)
    rig.wait(3)
    assert rig.pool() == [1]


def test_posts_are_erased_a_week_after_they_expire(rig):
    rig.start([]).post("https", posted(1))
    rig.post("gettor", LINK)
    rig.wait(8 * DAY)
    for _ in range(HOUR // 10):
        rig.wait(10)
    assert rig.database.connection.execute("SELECT count(*) FROM records").fetchone() == (1,)
