"""What the tests send, and the replies that they expect."""

import json

from snowflake_broker.bridges import DEFAULT_BRIDGE, Bridge, BridgeList

SECOND_BRIDGE = Bridge.at("wss://02.bridge.example/", "8838024498816A039FCBBAB14E6F40A0843051FA")
BOTH_BRIDGES = BridgeList([DEFAULT_BRIDGE, SECOND_BRIDGE])
NO_PROXIES = {"error": "no snowflake proxies currently available"}
TIMED_OUT = {"error": "timed out waiting for answer!"}
NO_MATCH = {"Status": "no match"}
SUCCESS = {"Status": "success"}
CLIENT_GONE = {"Status": "client gone"}


def description(kind, sdp):
    return json.dumps({"type": kind, "sdp": sdp})


def sdp_of(text):
    return json.loads(text)["sdp"]


def poll_body(sid, **fields):
    usual = {"Sid": sid, "Version": "1.3", "Type": "standalone", "NAT": "unrestricted"}
    return json.dumps(usual | fields).encode()


def offer_body(sdp="v=0 offer", **fields):
    return b"1.0\n" + json.dumps({"offer": description("offer", sdp), "nat": "restricted"} | fields).encode()


def answer_body(sid, sdp="v=0 answer"):
    return json.dumps({"Sid": sid, "Version": "1.3", "Answer": description("answer", sdp)}).encode()


def figures(document):
    """The lines of a metrics document, by their first word."""
    return dict(line.split(" ", 1) for line in document.splitlines())
