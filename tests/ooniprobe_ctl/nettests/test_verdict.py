"""web_connectivity's verdict on made-up recordings, in the forms that other probes use."""

import codecs
import copy
import json
from base64 import b64encode

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooniprobe_ctl.nettests import explain
from ooniprobe_ctl.nettests.web_connectivity import judge, nettest
from tests.support.daemons import run_waypost
from tests.support.geoip import write_mmdb
from waypost.commands.judge import main as judge_command

# Nothing here is ever dialled.
TRUE, NEAR, FORGED = "192.88.99.10", "192.88.99.11", "192.88.99.200"
HTTP, HTTPS = "http://news.example/", "https://news.example/"
OK, DOWN, UNKNOWN = (False, True), (False, False), (None, None)
DNS, TCP_IP, FAILURE, DIFF = ((kind, False) for kind in ("dns", "tcp_ip", "http-failure", "http-diff"))
HEADERS = {"Server": "press", "X-Edition": "morning"}
PAGE = "<title>Daily Example</title>".ljust(1000)
NO_PAGE = {"failure": "unknown_error", "status_code": -1, "body_length": -1, "headers": None}


def query(*addresses, host="news.example", **more):
    answers = [{"ipv6" if ":" in each else "ipv4": each} for each in addresses]
    return {"hostname": host, "engine": "system", "answers": answers or None, "failure": None, **more}


def connect(address, failure=None, port=80):
    return {"ip": address, "port": port, "status": {"success": not failure, "failure": failure}}


def request(url=HTTP, body=PAGE, code=200, headers=HEADERS, truncated=False, **more):
    response = {"code": code, "headers": headers, "body": body, "body_is_truncated": truncated}
    return {"request": {"url": url}, "response": response, "failure": None, **more}


def hop(url, to, **more):
    return request(url, "", 302, {"Location": to}, **more)


def failed(failure, url=HTTP):
    return {"request": {"url": url}, "response": None, "failure": failure}


def control(page=(), addrs=(TRUE,), **more):
    fetched = {"status_code": 200, "body_length": 1000, "title": "Daily Example", "headers": HEADERS}
    return {
        "dns": {"failure": None, "addrs": list(addrs)},
        "tcp_connect": {f"{TRUE}:{port}": {"status": True, "failure": None} for port in (80, 443)},
        "http_request": fetched | dict(page),
        **more,
    }


def measurement(url=HTTP, **keys):
    clean = {"queries": [query(TRUE)], "tcp_connect": [connect(TRUE)], "requests": [request()]}
    return {"input": url, "test_keys": clean | {"control": control()} | keys}


def reset_at(address, **more):
    keys = {"queries": [query(address)], "tcp_connect": [connect(address)]}
    return measurement(**keys | {"requests": [failed("connection_reset")]} | more)


def other_page(body="<title>Access Denied</title>", headers=None, **more):
    return measurement(requests=[request(body=body, headers=headers or {"Server": "filter"}, **more)])


SAME_NETWORK = {address: {"asn": 64500} for address in (TRUE, NEAR)}
IPV6 = "2001:db8::1"
CASES = {
    "clean": (measurement(), OK),
    "another address in the same network": (reset_at(NEAR, control=control(ip_info=SAME_NETWORK)), FAILURE),
    "an unknown network is not a shared one": (
        reset_at(NEAR, control=control(ip_info={TRUE: {"asn": 0}, NEAR: {"asn": 0}})),
        DNS,
    ),
    "one of two addresses is enough": (
        measurement(
            queries=[query(NEAR, TRUE)], tcp_connect=[connect(NEAR, "connection_refused"), connect(TRUE)]
        ),
        OK,
    ),
    "a probe without IPv6, at a site with only IPv6": (
        measurement(
            queries=[query(IPV6)],
            tcp_connect=[connect(IPV6, "network_unreachable")],
            requests=[],
            control=control(addrs=[IPV6]),
        ),
        UNKNOWN,
    ),
    "a probe without IPv6, at a site that is down": (
        measurement(
            queries=[query(IPV6, TRUE)],
            tcp_connect=[connect(IPV6, "host_unreachable"), connect(TRUE, "connection_refused")],
            requests=[],
            control=control(tcp_connect={f"[{IPV6}]:80": {"status": True}, f"{TRUE}:80": {"status": False}}),
        ),
        DOWN,
    ),
    "an address as the input": (
        measurement(
            f"http://{TRUE}/",
            queries=None,
            tcp_connect=[connect(TRUE, "timed_out")],
            requests=None,
            control=control(addrs=[]),
        ),
        TCP_IP,
    ),
    "the probe ran out of sockets": (
        measurement(
            tcp_connect=[connect(TRUE, "unknown_failure: the probe is out of sockets or memory")], requests=[]
        ),
        UNKNOWN,
    ),
    "an interrupted run": (measurement(requests=[failed("interrupted")]), UNKNOWN),
    "a recording that just stops": (measurement(requests=[]), UNKNOWN),
    "a recording that stops after a redirect": (measurement(requests=[hop(HTTP, HTTPS)]), UNKNOWN),
    "no lookup was recorded": (
        measurement(queries=[], tcp_connect=[], requests=[failed("eof_error")]),
        FAILURE,
    ),
    "only the control's fetch failed": (measurement(control=control(NO_PAGE)), UNKNOWN),
    "a failure with no control": (reset_at(TRUE, control=None, control_failure="eof_error"), UNKNOWN),
    "an empty control": (reset_at(TRUE, control={}), UNKNOWN),
    "a control of Go's zero values": (
        reset_at(
            TRUE, control={"tcp_connect": None, "http_request": {"status_code": 0}, "dns": {"addrs": None}}
        ),
        UNKNOWN,
    ),
    "a block page": (other_page(), DIFF),
    "a block page with the usual framing headers": (
        measurement(
            requests=[request(body="No.", headers={"Content-Length": "3", "Connection": "close"})],
            control=control({"headers": HEADERS | {"Content-Length": "1000", "Connection": "close"}}),
        ),
        DIFF,
    ),
    "a block page whose title has only short words": (
        measurement(
            requests=[request(body="<title>Stop</title>", headers={})], control=control({"title": "News"})
        ),
        DIFF,
    ),
    "another status": (measurement(requests=[request(code=451)]), DIFF),
    "only the length matches": (other_page("x" * 701), OK),
    "the length just fails to match": (other_page("x" * 700), DIFF),
    "only the title matches": (other_page("<TITLE>the EXAMPLE daily</TITLE>"), OK),
    "only a rare header matches": (other_page(headers={"x-edition": "late"}), OK),
    "a body in base64": (other_page({"format": "base64", "data": b64encode(b"\xff" * 900).decode()}), OK),
    "a redirect to a private address": (
        measurement(requests=[failed("dns_bogon_error", "http://10.0.0.1/"), hop(HTTP, "http://10.0.0.1/")]),
        DIFF,
    ),
    "the legacy probe's names for failures": (
        measurement(
            requests=[failed("dns_lookup_error", "http://next.example/"), hop(HTTP, "http://next.example/")]
        ),
        DNS,
    ),
    "the legacy probe's headers, aliases and empty failures": (
        measurement(
            queries=[
                {
                    "hostname": "NEWS.example.",
                    "answers": [{"hostname": "a.example", "ipv4": ""}, {"ipv4": TRUE}],
                }
            ],
            tcp_connect=[connect(TRUE, port="80")],
            requests=[request(body=None, headers=[["X-Edition", ["late"]]], failure=False)],
            control=control(addrs=["a.example", TRUE]),
            control_failure="",
        ),
        OK,
    ),
    "only another resolver's address worked": (
        measurement(
            HTTPS,
            queries=[query(TRUE, engine="doh"), query(FORGED, engine="getaddrinfo")],
            tcp_connect=[connect(FORGED, "generic_timeout_error", 443), connect(TRUE, port=443)],
            requests=[request(HTTPS, address=f"{TRUE}:443")],
        ),
        DNS,
    ),
    "and the hops after it worked too": (
        measurement(
            queries=[query(TRUE, engine="udp"), query("10.0.0.1"), query(NEAR, host="www.example")],
            tcp_connect=[connect(TRUE), connect(NEAR, port=443)],
            requests=[
                request("https://www.example/home", address=f"{NEAR}:443"),
                hop("https://www.example/", "/home", address=f"{NEAR}:443"),
                hop(HTTP, "https://www.example/", address=f"{TRUE}:80"),
            ],
        ),
        DNS,
    ),
    "only another resolver was lied to": (
        measurement(queries=[query(TRUE), query(engine="udp", failure="dns_nxdomain_error")]),
        OK,
    ),
    "an extra handshake for an HTTP page failed": (
        measurement(
            tcp_connect=[connect(TRUE), connect(TRUE, port=443)],
            tls_handshakes=[{"address": f"{TRUE}:443", "failure": "connection_reset"}],
        ),
        OK,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_verdict(case):
    recorded, expected = CASES[case]
    verdict = judge(recorded)
    assert (verdict["blocking"], verdict["accessible"]) == expected
    assert "not in the form" not in explain(nettest, recorded).summary


@pytest.mark.parametrize(
    ("recorded", "expected"),
    [
        (measurement(), (1, True, True, True, True)),
        (other_page("<title>Access Denied</title>".ljust(250)), (0.25, False, True, False, False)),
        (other_page(PAGE, truncated=True), (0, None, True, False, None)),
        (other_page(""), (0, None, True, False, None)),
        (measurement(control=control({"status_code": 502})), (1, True, None, True, True)),
        (measurement(control=control(NO_PAGE)), (0, None, None, None, None)),
    ],
)
def test_the_comparisons_are_oonis(recorded, expected):
    names = ("body_proportion", "body_length_match", "status_code_match", "headers_match", "title_match")
    assert tuple(map(judge(recorded).get, names)) == expected


def test_a_plain_redirect_to_another_secure_page_is_accessible_with_a_warning():
    notice = "https://notice.example/"
    recorded = measurement(requests=[request(notice, "Closed.", headers={}), hop(HTTP, notice)])
    verdict = explain(nettest, recorded)
    assert verdict.status == "ok" and "may be a block page" in verdict.evidence[-1]


def _places(value, path=()):
    children = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from _places(child, (*path, key))


_ODD_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.sampled_from([TRUE, HTTPS, "::1", "depth=1"]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["data", "ip", "failure"]), inner)
    ),
    max_leaves=3,
)


@settings(max_examples=400)
@given(st.sampled_from(list(CASES)), st.data())
def test_a_damaged_measurement_gets_a_verdict_or_a_value_error(case, data):
    recorded = json.loads(json.dumps(CASES[case][0]))
    *parents, last = data.draw(st.sampled_from(list(_places(recorded))))
    holder = recorded
    for key in parents:
        holder = holder[key]
    holder[last] = data.draw(_ODD_VALUES)
    try:
        verdict = judge(copy.deepcopy(recorded))
    except ValueError:
        return
    assert (verdict["blocking"], verdict["accessible"]) in (OK, DOWN, UNKNOWN, DNS, TCP_IP, FAILURE, DIFF)
    assert "not in the form" not in explain(nettest, recorded).summary


STORED = [measurement(), {"test_name": "tcp_connect", "test_keys": {}}, reset_at(NEAR)]
LINES = "".join(json.dumps(each) + "\n" for each in STORED)


@pytest.mark.parametrize(
    "content",
    [
        LINES.encode(),
        json.dumps(STORED).encode(),
        codecs.BOM_UTF8 + b"\n" + json.dumps(STORED, indent=2).encode(),
        LINES.replace("\n", "\r\n\r\n").encode("utf-16"),
    ],
    ids=["lines", "array", "indented", "from-powershell"],
)
def test_the_command_reads_files_as_people_save_them(tmp_path, capsys, content):
    (tmp_path / "stored").write_bytes(content)
    assert judge_command([str(tmp_path / "stored")]) == 0
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()] == [
        ["ok", HTTP],
        ["blocked", HTTP],
    ]


def test_the_command_takes_networks_from_a_database(tmp_path, capsys):
    write_mmdb(tmp_path / "asn.mmdb", {"192.88.99.0/25": {"autonomous_system_number": 64500}})
    (tmp_path / "stored").write_text(json.dumps(reset_at(NEAR), indent=1))
    for more in ([], ["--geoip", str(tmp_path / "asn.mmdb")]):
        judge_command(["--json", str(tmp_path / "stored"), *more])
    assert [json.loads(line)["blocking"] for line in capsys.readouterr().out.splitlines()] == [
        "dns",
        "http-failure",
    ]


def test_a_bad_line_costs_the_command_only_itself():
    hostile = measurement(requests=[failed("unknown_failure: \x1b[2J")])
    lines = [json.dumps(measurement(requests=7)), '{"cut": ', json.dumps(hostile)]
    result = run_waypost("judge", "-", input="\n".join(lines))
    assert result.returncode == 1 and result.stdout.startswith("blocked") and "\x1b" not in result.stdout
    first, second = result.stderr.splitlines()
    assert "-:1: " in first and "requests" in first and "-:2: " in second and "JSON" in second
