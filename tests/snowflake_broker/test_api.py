"""The HTTP contract, on both channels."""

import base64
import json
import re
from html.parser import HTMLParser

import pytest
from jsonschema import validate

from tests.snowflake_broker.memory import MemoryBroker
from tests.snowflake_broker.support import (
    CLIENT_GONE,
    NO_MATCH,
    NO_PROXIES,
    SUCCESS,
    TIMED_OUT,
    answer_body,
    description,
    offer_body,
    poll_body,
    sdp_of,
)

SDP = 'v=0\r\ns=é "quoted" <pre>\r\n'
JSON_OFFER = description("offer", SDP).encode()
OLDER_FORMS = pytest.mark.parametrize("offer", [JSON_OFFER, SDP.encode()], ids=["json", "sdp"])


@pytest.fixture(params=["lean", "stock"])
def broker(request):
    return MemoryBroker(stock=request.param == "stock")


def documented(broker, path, exchange):
    """The JSON of a reply, which must fit the OpenAPI document."""
    document = json.loads(broker.text("/openapi.json"))
    content = document["paths"][path]["post"]["responses"]["200"]["content"]
    media_type = exchange.response.headers["content-type"]
    validate(exchange.json(), {**content[media_type]["schema"], "components": document["components"]})
    return exchange.json()


def test_todays_forms(broker):
    poll = broker.post("/proxy", poll_body("sid", AcceptedRelayPattern="torproject.net$", Clients=8))
    assert poll.response is None
    client = broker.post("/client", offer_body(SDP, nat="moderate"))
    assert documented(broker, "/proxy", poll) == {
        "Status": "client match",
        "Offer": description("offer", SDP),
        "NAT": "moderate",
        "RelayURL": "wss://snowflake.torproject.net/",
    }
    assert client.response is None
    assert documented(broker, "/answer", broker.post("/answer", answer_body("sid", SDP))) == SUCCESS
    assert documented(broker, "/client", client) == {"answer": description("answer", SDP)}
    assert documented(broker, "/answer", broker.post("/answer", answer_body("sid"))) == CLIENT_GONE


def test_todays_client_gets_every_error_with_status_200(broker):
    assert documented(broker, "/client", broker.post("/client", offer_body())) == NO_PROXIES
    polls = [broker.post("/proxy", poll_body("a")), broker.post("/proxy", poll_body("b", NAT="strict"))]
    client = broker.post("/client", offer_body())
    broker.clock.pump([2.5, 2.49])
    assert client.json() == TIMED_OUT
    broker.clock.advance(6)
    assert documented(broker, "/proxy", polls[1]) == NO_MATCH


def test_a_json_offer_with_its_nat_in_a_header(broker):
    poll = broker.post("/proxy", poll_body("sid", NAT="restricted"))
    assert broker.post("/client", JSON_OFFER).response.status == 503
    client = broker.post("/client", JSON_OFFER, "Snowflake-NAT-Type: unrestricted")
    assert (sdp_of(poll.json()["Offer"]), poll.json()["NAT"]) == (SDP, "unrestricted")
    broker.post("/answer", answer_body("sid", SDP))
    assert documented(broker, "/client", client) == {"type": "answer", "sdp": SDP}


def test_plain_sdp_reaches_the_proxy_as_json_and_is_answered_in_kind(broker):
    poll = broker.post("/proxy", poll_body("sid"))
    client = broker.post("/client", SDP.encode(), "Content-Type: application/x-www-form-urlencoded")
    assert json.loads(poll.json()["Offer"]) == {"type": "offer", "sdp": SDP}
    broker.post("/answer", answer_body("sid", SDP * 2))
    assert (client.response.status, client.response.body.decode()) == (200, SDP * 2)
    assert client.response.headers["content-type"] == "application/sdp"


@OLDER_FORMS
def test_an_older_client_gets_503_with_no_proxy_and_504_with_no_answer(broker, offer):
    assert broker.post("/client", offer).response.status == 503
    broker.post("/proxy", poll_body("sid"))
    client = broker.post("/client", offer)
    broker.clock.pump([2.5, 2.49])
    assert client.response.status == 504


@pytest.mark.parametrize(
    ("version", "is_bare"),
    [(1.1, True), ("1.1", True), ("1.0", True), (1, True), ("1.2", False), (1.3, False), ("1.10", False)],
)
def test_only_a_proxy_of_the_specifications_version_also_gets_the_bare_offer(broker, version, is_bare):
    poll = broker.post("/proxy", poll_body("sid", Version=version))
    client = broker.post("/client", offer_body(SDP))
    reply = documented(broker, "/proxy", poll)
    assert sdp_of(reply["Offer"]) == SDP
    assert (reply.get("type"), reply.get("sdp")) == (("offer", SDP) if is_bare else (None, None))
    answer = {"Sid": "sid", "Version": version, "Answer": {"type": "answer", "sdp": SDP}}
    assert broker.post("/answer", json.dumps(answer).encode()).json() == SUCCESS
    assert sdp_of(client.json()["answer"]) == SDP


def test_keys_match_in_any_case_and_unknown_ones_are_ignored(broker):
    poll = broker.post("/proxy", b'{"SID": "s", "version": "1.4", "nat": "open", "clients": null, "New": []}')
    request = {"Offer": description("offer", SDP), "NAT": "", "fingerprint": "", "new": 1}
    client = broker.post("/client", b"1.0\n" + json.dumps(request).encode())
    assert poll.json()["NAT"] == "unknown"
    answer = {"sid": "s", "VERSION": "1.3", "answer": description("answer", SDP), "new": 1}
    assert broker.post("/answer", json.dumps(answer).encode()).json() == SUCCESS
    assert "answer" in client.json()


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("/proxy", b"", "malformed"),
        ("/proxy", b"[]", "Expected `object`"),
        ("/proxy", b'{"Version": "1.3"}', "Sid"),
        ("/proxy", b'{"Sid": "a"}', "Version"),
        ("/proxy", poll_body(""), "Sid"),
        ("/proxy", poll_body("s" * 257), "Sid"),
        ("/proxy", poll_body("a", Version="2.0"), "major version 1"),
        ("/proxy", poll_body("a", Version=11), "major version 1"),
        ("/proxy", poll_body("a", NAT="symmetric"), "NAT"),
        ("/proxy", poll_body("a", Clients="many"), "Clients"),
        ("/proxy", poll_body("a", AcceptedRelayPattern="x" * 257), "AcceptedRelayPattern"),
        ("/proxy", b'{"Sid": "\xff", "Version": "1.3"}', "UTF-8"),
        ("/proxy", b'{"a":' + b"[" * 90_000, "nested too deeply"),
        ("/answer", b'{"Sid": "matched", "Version": "1.3"}', "Answer"),
        ("/answer", b'{"Sid": "matched", "Version": "1.3", "Answer": ""}', "type and sdp"),
        ("/answer", b'{"Sid": "matched", "Version": "1.3", "Answer": {"sdp": "v=0"}}', "type"),
        ("/answer", answer_body("matched").replace(b"1.3", b"2.0"), "major version 1"),
        ("/client", b"", "must be a 1.0 message"),
        ("/client", b"hello", "must be a 1.0 message"),
        ("/client", b'{"type": "offer"}', "sdp"),
        ("/client", b'{"type": 1, "sdp": "v=0"}', "type"),
        ("/client", b"v=0\xff", "UTF-8"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_malformed_request_gets_400_with_its_cause_and_changes_nothing(broker, path, body, cause):
    broker.post("/proxy", poll_body("matched"))
    client, spare = broker.post("/client", offer_body()), broker.post("/proxy", poll_body("spare"))
    before = broker.text("/metrics"), broker.text("/debug")
    refusal = broker.post(path, body).response
    assert (refusal.status, refusal.headers["access-control-allow-origin"]) == (400, "*")
    assert cause in refusal.body.decode()
    assert (broker.text("/metrics"), broker.text("/debug")) == before
    assert client.response is spare.response is None


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"1.0\n", "malformed"),
        (b"2.0\n{}", "unsupported message version"),
        (b"1.0\n{}", "offer"),
        (offer_body(offer="v=0"), "type and sdp"),
        (offer_body(offer='{"type": "offer", "sdp": null}'), "sdp"),
        (offer_body(offer='{"type": ["offer"], "sdp": "v=0"}'), "type"),
        (offer_body(nat="symmetric"), "nat"),
        (offer_body(fingerprint="AB"), "fingerprint"),
    ],
)
def test_a_bad_request_in_todays_form_uses_up_no_proxy(broker, body, cause):
    poll = broker.post("/proxy", poll_body("sid"))
    assert cause in documented(broker, "/client", broker.post("/client", body))["error"]
    assert poll.response is None


def test_a_bad_nat_header_is_refused(broker):
    refusal = broker.post("/client", JSON_OFFER, "Snowflake-NAT-Type: symmetric").response
    assert (refusal.status, b"Snowflake-NAT-Type" in refusal.body) == (400, True)


@pytest.mark.parametrize(
    ("path", "body"), [("/client", offer_body()), ("/proxy", poll_body("a")), ("/answer", answer_body("a"))]
)
def test_bodies_stop_at_100_000_bytes(broker, path, body):
    largest = broker.post(path, body.ljust(100_000))
    broker.clock.advance(10)
    assert largest.response.status == 200
    assert broker.post(path, body.ljust(100_001)).response.status == 413


def test_a_proxy_that_hangs_up_leaves_its_pool(broker):
    broker.post("/proxy", poll_body("sid")).hang_up()
    assert broker.post("/client", offer_body()).json() == NO_PROXIES


@pytest.mark.parametrize("form", ["today's", "sdp", "amp"])
def test_a_client_that_hangs_up_is_gone(broker, form):
    poll = broker.post("/proxy", poll_body("sid"))
    body = SDP.encode() if form == "sdp" else offer_body()
    (broker.send("GET", amp_path(body)) if form == "amp" else broker.post("/client", body)).hang_up()
    assert poll.json()["Status"] == "client match"
    assert broker.post("/answer", answer_body("sid")).json() == CLIENT_GONE


@pytest.mark.parametrize(
    ("pattern", "is_served"),
    [
        ("$", True),
        ("torproject.net$", True),
        ("snowflake.torproject.net", True),
        (None, True),
        ("^snowflake.torproject.net$", False),
        ("01.snowflake.torproject.net$", False),
        ("example.org$", False),
    ],
)
def test_a_proxys_pattern_must_cover_the_allowed_one(pattern, is_served):
    broker = MemoryBroker(allowed_relay_pattern="snowflake.torproject.net$")
    poll = broker.post("/proxy", poll_body("sid", AcceptedRelayPattern=pattern))
    broker.post("/client", offer_body())
    assert poll.json()["Status"] == ("client match" if is_served else "incorrect relay pattern")
    assert broker.metrics()["snowflake-proxy-rejected-for-relay-url-count"] == ("0" if is_served else "8")


@pytest.mark.parametrize("path", ["/proxy", "/answer", "/client", "/amp/client/0/x", "/metrics", "/debug"])
def test_a_browsers_preflight(broker, path):
    reply = broker.send("OPTIONS", path, "Origin: https://proxy.example").response
    assert (reply.status, reply.body) == (200, b"")
    assert reply.headers["access-control-allow-origin"] == "*"
    assert reply.headers["access-control-allow-headers"] == "Origin, X-Session-ID"


def test_debug_counts_the_waiting_proxies_and_names_none(broker):
    for type, nat in [("webext", "restricted"), ("webext", "open"), ("bloco", "open"), ("toaster", None)]:
        broker.post("/proxy", poll_body("secret-sid", Type=type, NAT=nat))
    text = broker.text("/debug")
    assert {name: count for name, count in re.findall(r"(\w[\w ]+): (\d+)", text) if count != "0"} == {
        "current snowflakes available": "4",
        "webext proxies": "2",
        "bloco proxies": "1",
        "unknown proxies": "1",
        "restricted": "1",
        "open": "2",
        "unknown": "1",
    }
    assert "secret-sid" not in text and "toaster" not in text


def test_robots_and_wrong_routes(broker):
    assert broker.text("/robots.txt") == "User-agent: *\nDisallow: /\n"
    assert [broker.send("GET", path).response.status for path in ("/proxy", "/client", "/")] == [
        405,
        405,
        404,
    ]


# AMP, encoded and decoded here without the broker's own functions.


def amp_path(message, padding=""):
    return f"/amp/client/0{padding}/{base64.urlsafe_b64encode(message).decode().rstrip('=')}"


class AmpPage(HTMLParser):
    def __init__(self, response):
        super().__init__()
        assert (response.status, response.headers["cache-control"]) == (200, "max-age=15")
        assert response.headers["content-type"].startswith("text/html")
        self.tags, self.elements, self._inside = [], [], None
        self.feed(response.body.decode())

    def handle_starttag(self, tag, attributes):
        self._inside = tag
        self.tags.append((tag, *(name for name, _ in attributes)))

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        if self._inside == "pre":
            self.elements.append(data)

    def json(self):
        text = "".join("".join(self.elements).split())
        assert text[0] == "0"
        return json.loads(base64.b64decode(text[1:], validate=True))


@pytest.mark.parametrize("padding", ["", "AbC-_9", "a/b//c/"])
def test_a_rendezvous_by_amp(broker, padding):
    poll = broker.post("/proxy", poll_body("sid"))
    path = amp_path(offer_body("v=0 ???>>>???~~~"), padding)
    assert {"-", "_"} <= set(path.rpartition("/")[2])
    client = broker.send("GET", path)
    assert sdp_of(poll.json()["Offer"]) == "v=0 ???>>>???~~~"
    broker.post("/answer", answer_body("sid", SDP))
    assert AmpPage(client.response).json() == {"answer": description("answer", SDP)}


def test_a_long_answer_is_split_over_a_valid_amp_page(broker):
    broker.post("/proxy", poll_body("sid"))
    client = broker.send("GET", amp_path(offer_body()))
    broker.post("/answer", answer_body("sid", "x" * 90_000))
    page = AmpPage(client.response)
    assert sdp_of(page.json()["answer"]) == "x" * 90_000
    assert max(map(len, page.elements)) < 32 * 1024
    assert {len(word) for word in " ".join(page.elements).split()[:-1]} == {32}
    assert client.response.body.startswith(b"<!doctype html>")
    mandatory = [("html", "amp"), ("meta", "charset"), ("script", "async", "src"), ("link", "rel", "href")]
    assert set(mandatory) <= set(page.tags) and page.tags.count(("style", "amp-boilerplate")) == 2


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (amp_path(offer_body()), NO_PROXIES["error"]),
        (amp_path(JSON_OFFER), "unsupported message version"),
        (amp_path(offer_body(offer="{}")), "type and sdp"),
        (amp_path(offer_body()).replace("/0/", "/1/"), "cannot decode URL path"),
        ("/amp/client/0", "cannot decode URL path"),
        ("/amp/client/0/a", "base64"),
        ("/amp/client/0/%C3%A9", "base64"),
    ],
    ids=range(7),
)
def test_amp_errors_come_in_a_page_since_a_cache_passes_on_nothing_else(broker, path, cause):
    assert cause in AmpPage(broker.send("GET", path).response).json()["error"]
