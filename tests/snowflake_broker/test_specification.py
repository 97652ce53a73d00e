"""A client and a proxy that know the 2020 specification and nothing else, against the real daemon."""

import json
import re

import pytest

from tests.snowflake_broker.running import BROKER, PATIENT, available, in_background
from tests.support.daemons import request, wait_for

OFFER = "v=0\r\no=- 1 2 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\na=setup:actpass\r\n"


def client(url):
    reply = request("POST", f"{url}/client", OFFER.encode())
    return reply.status, reply.body.decode()


def proxy(url):
    poll = request("POST", f"{url}/proxy", json.dumps({"Sid": "ymbcCMto", "Version": 1.1, "Type": "badge"}))
    match = poll.json()
    assert (poll.status, match["Status"], match["type"]) == (200, "client match", "offer")
    answer = {"type": "answer", "sdp": match["sdp"].replace("actpass", "active")}
    message = json.dumps({"Sid": "ymbcCMto", "Version": 1.1, "Answer": answer})
    return [request("POST", f"{url}/answer", message).json()["Status"] for _ in range(2)]


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_they_are_matched_and_counted(daemons, http):
    broker = daemons.start(BROKER, *PATIENT, "--http", http)
    assert client(broker.url)[0] == 503
    statuses = in_background(proxy, broker.url)
    wait_for(lambda: available(broker))
    assert client(broker.url) == (200, OFFER.replace("actpass", "active"))
    assert statuses.result() == ["success", "client gone"]
    assert re.match(
        r"snowflake-stats-end \d{4}-\d\d-\d\d \d\d:\d\d:\d\d \(\d+ s\)\nsnowflake-ips \?\?=1\n"
        "snowflake-ips-total 1\nsnowflake-ips-standalone 0\nsnowflake-ips-badge 1\nsnowflake-ips-webext 0\n"
        "snowflake-idle-count 0\nclient-denied-count 8\nclient-snowflake-match-count 8\n",
        request("GET", f"{broker.url}/metrics").body.decode(),
    )
