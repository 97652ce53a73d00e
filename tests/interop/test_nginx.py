"""deploy/nginx.conf, run by a real nginx."""

import http.client
import json
import socket

import pytest

from tests.support.certificates import write_certificate
from tests.support.daemons import request, wait_for
from tests.support.nginx import Nginx
from tests.support.sample import start_sample

CLIENT = "127.0.0.77"


@pytest.fixture
def daemon(daemons, tmp_path):
    return start_sample(daemons, tmp_path)


def waiting(daemon):
    return daemon.request("GET", "/counts").json()["waiting"]


def test_requests_are_never_local_and_metrics_stay_private(daemon, tmp_path):
    with Nginx(tmp_path, [daemon.port]) as nginx:
        assert request("GET", f"{nginx.url}/inspect/x").json()["local"] is False
        assert request("POST", f"{nginx.url}/echo", b"x" * 1001).status == 413
        for path in ("/prometheus", "/prometheus/", "//prometheus", "/%70rometheus"):
            assert request("GET", nginx.url + path).status == 404


def test_a_poll_waits_and_a_hang_up_reaches_the_daemon(daemon, tmp_path):
    with Nginx(tmp_path, [daemon.port]) as nginx:
        polls = [http.client.HTTPConnection("127.0.0.1", nginx.port, timeout=30) for _ in range(2)]
        for poll in polls:
            poll.request("GET", "/wait")
        wait_for(lambda: waiting(daemon) == 2)
        polls[0].close()
        wait_for(lambda: waiting(daemon) == 1)
        daemon.request("POST", "/release")
        assert polls[1].getresponse().read() == b"released"


def test_no_log_has_an_address_or_a_url(daemon, tmp_path):
    cert, key, trust = write_certificate(tmp_path)
    with Nginx(tmp_path, [daemon.port], cert=cert, key=key) as nginx:

        def get(path):
            connection = http.client.HTTPSConnection(
                "127.0.0.1", nginx.port, source_address=(CLIENT, 0), context=trust
            )
            connection.request("GET", path)
            return connection.getresponse()

        assert json.load(get("/inspect/private-path"))["name"] == "private-path"
        for junk in (b"\x16\x03\x01\x00\x05junk!", b"GET /private-path\0 HTTP/9\r\n\r\n"):
            with socket.create_connection(("127.0.0.1", nginx.port), 30, (CLIENT, 0)) as peer:
                peer.sendall(junk)
                peer.recv(1000)
        daemon.stop()
        assert get("/inspect/private-path").status == 502
    assert "GET 502" in nginx.log
    assert CLIENT not in nginx.log
    assert "private-path" not in nginx.log
