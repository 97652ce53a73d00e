"""The two manipulation tests, against ooni-helpers, through real proxies and on a clean path."""

import re
import subprocess
from urllib.parse import urlsplit

import pytest
from pytest_twisted import ensureDeferred

from daemonkit.addresses import split_host_port
from ooniprobe_ctl.nettests import Helper, Timeouts
from tests.ooniprobe_ctl.simulation.probe import run
from tests.ooniprobe_ctl.simulation.servers import block_page, relay, reset
from tests.support.daemons import wait_for
from tests.support.needs import program
from tests.support.network import free_port

HEADERS, LINES = "http_header_field_manipulation", "http_invalid_request_line"
BRIEF = Timeouts(echo=2)


def headers_helper(lab):
    return split_host_port(urlsplit(lab.addresses["http-return-json-headers"]).netloc)


def flags(measured):
    return {name for name, value in measured.keys["tampering"].items() if value is True}


@ensureDeferred
async def test_a_clean_path_is_not_flagged(lab, serve):
    helpers = {name: [Helper(address)] for name, address in lab.addresses.items()}
    faithful = {"backend": serve(relay(headers_helper(lab))).url}
    for arguments in [faithful, *[{}] * 20]:
        measured = await run(HEADERS, helpers=helpers, arguments=arguments)
        assert (flags(measured), measured.keys["failure"], measured.verdict.status) == (set(), None, "ok")
    request = measured.keys["requests"][0]["request"]
    assert request["method"] == "GeT" and len(request["headers"]) == 6

    measured = await run(LINES, helpers=helpers, timeouts=BRIEF)
    keys = measured.keys
    assert (keys["tampering"], keys["failure_list"], measured.verdict.status) == (False, [None] * 5, "ok")
    assert keys["received"] == keys["sent"]
    assert re.fullmatch(
        r"[A-Z]{4} / HTTP/1.1\n\r([A-Z]{5} ){3}[A-Z]{5}\r\n[A-Z]{1024} / HTTP/1.1\r\nGET / HTTP/[A-Z]{3}\r\n"
        r"GET cache_object://localhost/ HTTP/1.0\n\r",
        "".join(keys["sent"]),
    )


@pytest.mark.parametrize(
    ("pattern", "replacement", "flag", "evidence"),
    [
        (rb"^GeT", b"GET", "request_line_capitalization", "arrived as 'GET / HTTP/1.1'"),
        (rb"\nhost:", b"\nHost:", "header_name_capitalization", "arrived as 'Host'"),
        (rb"\r\n\r\n", b"\r\nVia: box\r\n\r\n", "header_field_number", "'Via' was added"),
        (rb"accept-encoding:.*\n", b"", "header_field_number", "was removed"),
        (rb"accept-encoding:", b"Xccept-Encoding:", "header_field_number", "was removed"),
        (rb"gzip,deflate,sdch", b"identity", "header_field_value", "became 'identity'"),
    ],
)
@ensureDeferred
async def test_a_middlebox_that_rewrites_headers_is_caught(lab, serve, pattern, replacement, flag, evidence):
    box = serve(relay(headers_helper(lab), lambda data: re.sub(pattern, replacement, data, flags=re.I)))
    measured = await run(HEADERS, arguments={"backend": box.url})
    assert (flags(measured), measured.verdict.status) == ({flag}, "anomaly")
    assert evidence in " ".join(measured.verdict.evidence)
    assert ("Host" in measured.keys["tampering"]["header_name_diff"]) == (
        flag == "header_name_capitalization"
    )


@pytest.mark.parametrize(
    ("behaviour", "failure"),
    [
        (reset, "connection_reset"),
        (block_page, "json_parse_error"),
        (lambda visit: visit.reply(b"", 400), "http_request_failed"),
    ],
)
@ensureDeferred
async def test_a_middlebox_that_answers_by_itself_is_caught(serve, behaviour, failure):
    measured = await run(HEADERS, arguments={"backend": serve(behaviour).url})
    assert (flags(measured), measured.keys["failure"]) == ({"total"}, failure)


@ensureDeferred
async def test_a_middlebox_that_rewrites_request_lines_is_caught(lab, serve):
    box = serve(
        relay(split_host_port(lab.addresses["tcp-echo"]), lambda data: data.replace(b"\n\r", b"\xff\n"))
    )
    measured = await run(LINES, arguments={"backend": box.address}, timeouts=BRIEF)
    assert measured.keys["tampering_list"] == [True, False, False, False, True]
    assert measured.keys["received"][0]["format"] == "base64"
    assert (measured.keys["tampering"], measured.verdict.status) == (True, "anomaly")


@ensureDeferred
async def test_a_reset_is_tampering_but_a_failed_connect_is_not(serve):
    measured = await run(LINES, arguments={"backend": serve(reset).address})
    assert (measured.keys["tampering"], measured.keys["failure_list"]) == (True, ["connection_reset"] * 5)
    measured = await run(LINES, arguments={"backend": f"127.0.0.1:{free_port()}"})
    assert (measured.keys["tampering"], measured.keys["failure_list"]) == (False, ["connection_refused"] * 5)
    assert measured.verdict.status == "unknown"


@ensureDeferred
async def test_nginx_as_a_transparent_proxy_is_caught_by_both(lab, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    folders = "".join(
        f"{name}_temp_path {tmp_path};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    proxy = f"listen {address}; location / {{ proxy_pass {lab.addresses['http-return-json-headers']}; }}"
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}}"
        f"http {{ access_log off; {folders} server {{ {proxy} }} }}"
    )
    with subprocess.Popen([program("nginx"), "-e", "stderr", "-c", tmp_path / "nginx.conf"]) as nginx:
        try:
            wait_for((tmp_path / "pid").exists)
            headers = await run(HEADERS, arguments={"backend": address})
            lines = await run(LINES, arguments={"backend": address}, timeouts=BRIEF)
        finally:
            nginx.kill()
    assert headers.verdict.status == lines.verdict.status == "anomaly"
    assert "400 Bad Request" in str(lines.keys["received"])
