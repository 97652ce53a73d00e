"""Reading a pool: tokens, dialects and bad requests."""

import pytest
from openapi_schema_validator import OAS31Validator

from tests.rdsys.rig import asking, bearer
from tests.rdsys.samples import LINK, TOKENS, Sample, fingerprint, posted, samples

READS = ["/resources", "/resource-stream"]
BRIDGES = [Sample(0, flags="Fast Running Valid"), Sample(1, transports=(), others=("[2001:db8::1]:9002",))]
OBFS4 = {
    "type": "obfs4",
    "blocked_in": {},
    "Location": None,
    "protocol": "tcp",
    "address": "198.18.0.1",
    "port": 443,
    "fingerprint": fingerprint(0),
    "or-addresses": None,
    "distribution": "https",
    "flags": {"fast": True, "stable": False, "running": True, "valid": True},
    "params": {"cert": "c2VjcmV0", "iat-mode": "0"},
}


def test_the_documented_dialect(rig):
    obfs4, vanilla = rig.start(BRIDGES).get()
    assert obfs4 == OBFS4 | {"location": None}
    assert (vanilla["or-addresses"], "params" in vanilla) == (["[2001:db8::1]:9002"], False)
    stream = rig.stream(synchronized=False)
    assert stream.headers.getRawHeaders("rdsys-dialect") == ["documented"]
    rig.reload(BRIDGES[:1])
    assert stream.take() == [
        {"new": {"obfs4": [obfs4], "vanilla": [vanilla]}, "changed": None, "gone": None, "full_update": True},
        {"new": None, "changed": None, "gone": {"vanilla": [vanilla]}, "full_update": True},
    ]


def test_the_deployed_dialect(rig):
    reply = rig.start(BRIDGES).get(deployed=True)
    obfs4, vanilla = reply.pop("working")
    assert reply == {"not_working": []}
    assert obfs4 == OBFS4 | {"test_result": {"last_passed": "0001-01-01T00:00:00Z"}}
    assert vanilla["or-addresses"] == [
        {"ip-version": 6, "port": 9002, "address": "2001:db8::1"},
        {"ip-version": 4, "port": 9001, "address": "198.18.0.2"},
    ]
    stream = rig.stream(headers={"token": TOKENS["https"]}, synchronized=False)
    assert stream.headers.getRawHeaders("rdsys-dialect") == ["deployed"]
    rig.reload(BRIDGES[:1])
    assert stream.take() == [
        {"new": {"obfs4": [obfs4], "vanilla": [vanilla]}, "changed": None, "gone": None, "full_update": True},
        {"new": None, "changed": None, "gone": {"vanilla": [vanilla]}, "full_update": False},
    ]


def test_the_configs_dialect_wins_over_the_header(rig):
    proportions = {"https": 1, "settings": 1}
    rig.start([], dialects={"https": "documented", "moat": "deployed"}, distribution_proportions=proportions)
    assert rig.get(deployed=True) == []
    assert rig.get("settings", token="moat") == {"working": [], "not_working": []}


@pytest.mark.parametrize("deployed", [False, True])
def test_replies_fit_the_openapi_document(rig, deployed):
    rig.start(BRIDGES).post("gettor", LINK)
    rig.post("https", posted(5, location={"countrycode": "AR", "asn": 1}))
    document = rig.request("GET", "/openapi.json").json()
    (diff,) = rig.stream(headers={"token": "x"} if deployed else {}, synchronized=False).take()
    for path, reply in zip(READS, (rig.get(deployed=deployed), diff), strict=True):
        content = document["paths"][path]["get"]["responses"]["200"]["content"]["application/json"]
        OAS31Validator(content["schema"] | {"components": document["components"]}).validate(reply)


def test_a_first_diff_of_many_chunks_is_one_object(rig):
    assert rig.start(samples(1201)).stream(synchronized=False).news() == [{"new": list(range(1201))}]


@pytest.mark.parametrize("key", ["resource_types", "resouce_types"])
def test_only_the_types_asked_for_are_sent(rig, key):
    body = {"request_origin": "https", key: ["vanilla", "unknown", "vanilla"]}
    reply = rig.start(BRIDGES).request("GET", "/resources", body, bearer("https"))
    assert [each["type"] for each in reply.json()] == ["vanilla"]
    stream = rig.stream(types=["vanilla"])
    rig.reload([Sample(5), BRIDGES[1]])
    assert stream.take() == []


@pytest.mark.parametrize("route", [*(("GET", path) for path in READS), ("POST", "/resources")])
@pytest.mark.parametrize(
    "header", [None, "Basic https-secret", "Bearer ", "Bearer https-secre", "Bearer p-secret"]
)
def test_a_missing_or_wrong_token_is_401(rig, route, header):
    rig.start(BRIDGES, api_tokens=TOKENS | {"unset": ""}, probe_tokens=["p-secret"])
    reply = rig.request(*route, asking("https"), {"authorization": header} if header else {})
    assert (reply.status, reply.headers["www-authenticate"]) == (401, "Bearer")
    assert b"secre" not in reply.body


@pytest.mark.parametrize(
    ("token", "origin", "status"),
    [
        ("https", "https", 200),
        ("https", "moat", 403),
        ("https", "settings", 403),
        ("moat", "settings", 200),
        ("gettor", "gettor", 200),
        ("gettor", "moat", 200),
        ("gettor", "https", 403),
        *(("gettor", origin, 400) for origin in ("none", "unknown", "", "*")),
    ],
)
def test_a_token_reads_only_its_own_pools(rig, token, origin, status):
    proportions = {"https": 1, "moat": 1, "settings": 1}
    rig.start(BRIDGES, distribution_proportions=proportions, token_origins={"gettor": ["moat", "none", "*"]})
    for path in READS[: 1 if status == 200 else 2]:
        assert rig.request("GET", path, asking(origin), bearer(token)).status == status


def test_a_placeholder_token_works_only_locally(rig):
    rig.start(BRIDGES, api_tokens={"https": "HttpsApiTokenPlaceholder"})
    local = {"authorization": "bearer HttpsApiTokenPlaceholder"}
    assert rig.request("GET", "/resources", asking("https"), local).status == 200
    refused = rig.request("GET", "/resources", asking("https"), local | {"x-forwarded-for": "127.0.0.1"})
    assert (refused.status, b"placeholder" in refused.body) == (401, True)


def test_a_stream_ends_when_its_token_is_revoked(rig):
    revoked, kept = rig.start(BRIDGES).stream("https"), rig.stream("moat")
    rig.reload([*BRIDGES, Sample(2), Sample(3, "moat")], api_tokens=TOKENS | {"https": "another"})
    assert (revoked.news(), revoked.ended) == ([], True)
    assert (kept.news(), kept.ended) == ([{"new": [3]}], False)


@pytest.mark.parametrize("path", READS)
@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "truncated"),
        (b"[]", "Expected `object`"),
        (b"{}", "request_origin"),
        (b'{"request_origin": "https", "resource_types": "obfs4"}', "resource_types"),
        (b'{"request_origin": "\xff"}', "UTF-8"),
        pytest.param(b'{"x":' + b"[" * 15000, "nested", id="deep"),
    ],
)
def test_a_bad_body_is_400_with_its_cause(rig, path, body, cause):
    reply = rig.start(BRIDGES).request("GET", path, body, bearer("https"))
    assert (reply.status, cause in reply.body.decode()) == (400, True), reply.body


def test_the_config_may_move_the_routes(rig):
    rig.start(BRIDGES, api_endpoint_resources="/api/pool", web_endpoint_metrics="/numbers")
    assert len(rig.request("GET", "/api/pool", asking("https"), bearer("https")).json()) == 2
    assert rig.request("GET", "/resources", asking("https"), bearer("https")).status == 404
    for path in ("/numbers", "/prometheus"):
        assert b"rdsys_backend_resources{" in rig.request("GET", path).body


def test_only_a_reader_that_asks_gets_heartbeats(rig):
    plain, beating = rig.start(BRIDGES).stream(), rig.stream(headers={"rdsys-heartbeat": "yes"})
    rig.backend.streams.beat()
    assert (plain.take_bytes(), beating.take_bytes()) == (b"", b"\n")
