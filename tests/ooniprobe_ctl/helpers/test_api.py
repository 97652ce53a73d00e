"""The bouncer and the collector, over HTTP."""

import json
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openapi_schema_validator import validate
from pytest_twisted import ensureDeferred
from twisted.internet.defer import maybeDeferred
from twisted.internet.task import Clock

from daemonkit.dialing import make_http
from daemonkit.errors import HttpError
from daemonkit.storage import open_database
from ooniprobe_ctl.backend import Backend
from ooniprobe_ctl.helpers.bouncer import Bouncer
from ooniprobe_ctl.helpers.collector import REPORT_SECONDS, SCHEMA, Collector
from tests.ooniprobe_ctl.helpers.reports import REPORT, measurement, stored

ONION = "a" * 56 + ".onion"


def post(lab, path, body, described_as=None):
    """The reply, which must be as the OpenAPI document describes it."""
    reply, document = lab.request("POST", path, body), lab.request("GET", "/openapi.json").json()
    responses = document["paths"][described_as or path]["post"]["responses"]
    response = responses.get(str(reply.status), responses["default"])
    if "$ref" in response:
        response = document["components"]["responses"][response["$ref"].rpartition("/")[2]]
    validate(
        reply.json(),
        response["content"]["application/json"]["schema"] | {"components": document["components"]},
    )
    return reply


def test_a_reports_life(lab):
    opened = post(lab, "/report", REPORT).json()
    report_id, path = opened["report_id"], "/report/{report_id}"
    assert opened["supported_formats"] == ["json"] and "_tcpconnect_IT_64500_" in report_id

    def submit(content):
        return post(lab, f"/report/{report_id}", {"format": "json", "content": content}, path)

    first, second = measurement(report_id, "né\n"), measurement(report_id, "second")
    uids = [submit(content).json()["measurement_uid"] for content in (first, second, first)]
    assert uids[0] == uids[2] != uids[1]
    assert submit(measurement("another report")).status == 400
    assert post(lab, f"/report/{report_id}/close", None, f"{path}/close").json() == {"status": "success"}
    assert submit(measurement(report_id, "late")).status == 404
    assert [each for each in stored(lab) if each["report_id"] == report_id] == [first, second]


def test_a_measurement_in_a_string_needs_no_report(lab):
    content = measurement("", "one shot")
    assert post(lab, "/api/v1/submit_measurement", {"content": json.dumps(content, indent=2)}).status == 200
    assert content in stored(lab)


def test_check_in_names_the_helpers_and_opens_a_report(lab):
    reply = post(
        lab, "/api/v1/check-in", {"probe_cc": "it", "web_connectivity": {"category_codes": None}}
    ).json()
    assert reply["conf"]["test_helpers"] == lab.request("GET", "/api/v1/test-helpers").json()
    report_id = reply["tests"]["web_connectivity"]["report_id"]
    assert lab.request("POST", f"/report/{report_id}", {"content": measurement(report_id)}).status == 200


def test_the_controls_reply_is_as_described(lab):
    assert post(lab, "/", {"http_request": f"{lab.url}/healthz"}).json()["http_request"]["status_code"] == 200


@ensureDeferred
async def test_oonids_client_finds_the_helpers_and_submits(lab):
    from twisted.internet import reactor

    backend = Backend(make_http(reactor), reactor, lab.url)
    assert set(await backend.helpers()) == {"web-connectivity", "tcp-echo", "http-return-json-headers", "dns"}
    report_id = await backend.open_report(json.dumps(REPORT).encode())
    assert await backend.submit(report_id, json.dumps(measurement(report_id)).encode())
    await backend.close_report(report_id)


SUBMIT = "/api/v1/submit_measurement"


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("/report", b"", 400, "not valid JSON"),
        ("/report", REPORT | {"test_name": "../x"}, 400, "test_name"),
        ("/report", REPORT | {"probe_cc": "IT\n"}, 400, "probe_cc"),
        ("/report", REPORT | {"format": "yaml"}, 400, "format"),
        ("/report/unknown", {"content": measurement("unknown")}, 404, "no such report"),
        ("/report/%00/close", b"", 404, "no such report"),
        (SUBMIT, {"content": {"test_name": "a"}}, 400, "test_keys"),
        (SUBMIT, {"content": "not JSON"}, 400, "not valid JSON"),
        (SUBMIT, b'{"content": {"test_name": "a", "test_keys": "\xff"}}', 400, "UTF-8"),
        pytest.param(
            SUBMIT,
            b'{"content": {"test_keys": %s}}' % (b"[" * 10**5 + b"]" * 10**5),
            400,
            "deeply",
            id="deep",
        ),
        ("/api/v1/check-in", {"probe_asn": 5}, 400, "probe_asn"),
        ("/", {}, 400, "http_request"),
        ("/", {"http_request": "file:///etc/hostname"}, 400, "http://"),
        ("/", {"http_request": "http://a.example", "tcp_connect": ["a.example:80"]}, 400, "IP:PORT"),
        (
            "/",
            {"http_request": "http://a.example", "http_request_headers": {"accept": ["a\r\nB: c"]}},
            400,
            "Accept",
        ),
        pytest.param("/", b" " * 70_000, 413, "", id="large"),
    ],
)
def test_bad_input_gets_its_cause_and_stores_nothing(lab, path, body, status, cause):
    before = stored(lab)
    reply = lab.request("POST", path, body)
    assert reply.status == status and cause in reply.json()["error"]
    assert stored(lab) == before


@pytest.mark.parametrize("path", ["/", "/report", SUBMIT, "/api/v1/check-in"])
def test_a_web_page_cannot_post(lab, path):
    assert lab.request("POST", path, REPORT, {"origin": "http://site.example"}).status == 403


_FIELDS = [*REPORT, "content", "test_keys", "report_id", "web_connectivity", "category_codes", "tcp_connect"]
_JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(st.characters(), max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(_FIELDS), inner, max_size=3),
    max_leaves=5,
)


@given(st.sampled_from(_FIELDS), _JSON)
def test_no_body_is_a_server_error(lab, field, value):
    content = measurement("") | {field: value}
    bodies = {
        "/report": REPORT | {field: value},
        "/api/v1/check-in": {field: value},
        SUBMIT: {"content": json.dumps(content) if len(field) % 2 else content},
        "/": {"http_request": "http://gone.example/", field: value},
    }
    assert {lab.request("POST", path, body).status for path, body in bodies.items()} <= {200, 400}


def test_a_probe_behind_a_proxy_is_not_sent_to_its_own_loopback(lab):
    headers = {"host": "helpers.example", "x-forwarded-proto": "https", "x-forwarded-for": "192.0.2.1"}
    listed = lab.request("GET", "/api/v1/test-helpers", headers=headers).json()
    assert listed == {"web-connectivity": [{"address": "https://helpers.example", "type": "https"}]}


def addresses(bouncer, url="http://helpers.example", by_onion=False):
    listed = bouncer.helpers(url, "192.0.2.7", local=False, by_onion=by_onion)
    return [choices[0]["address"] for choices in listed.values()]


def test_the_bouncer_writes_addresses_as_oonis_probes_expect():
    bound = {"tcp-echo": ("0.0.0.0", 80), "http-return-json-headers": ("2001:db8::1", 80), "dns": ("::", 53)}
    assert addresses(Bouncer(bound))[1:] == ["192.0.2.7", "http://[2001:db8::1]", "192.0.2.7:53"]
    assert addresses(Bouncer(bound, "a.example"))[1:] == ["a.example", "http://a.example", "a.example:53"]


def test_an_onion_service_does_not_give_its_address_away():
    bouncer = Bouncer({"dns": ("192.0.2.7", 53)})
    assert addresses(bouncer, f"http://{ONION}") == [f"httpo://{ONION}"]
    assert addresses(bouncer, by_onion=True) == ["http://helpers.example"]


@ensureDeferred
async def test_an_old_report_is_forgotten_but_its_measurements_stay(tmp_path):
    from twisted.internet import reactor

    clock, database = Clock(), open_database(reactor, SCHEMA, tmp_path)
    database.startService()
    try:
        collector = Collector(database, clock, 10**6)
        old = await collector.open_report("tcp_connect", "IT", "AS0")
        await collector.submit(json.dumps(measurement(old)).encode(), old)
        clock.advance(REPORT_SECONDS + 1)
        recent = await collector.open_report("tcp_connect", "IT", "AS0")
        await collector.forget_old_reports()
        await collector.close_report(recent)
        with pytest.raises(HttpError, match="no such report"):
            await collector.close_report(old)
    finally:
        await maybeDeferred(database.stopService)
    with closing(sqlite3.connect(tmp_path / "collector.sqlite")) as connection:
        assert connection.execute("SELECT report_id FROM measurements").fetchall() == [(old,)]
