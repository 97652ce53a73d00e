"""Both channels on real sockets."""

import json
import socket
import ssl
import subprocess
import sys

import pytest

from tests.daemonkit.web.wire import message, parse_replies
from tests.support.daemons import RunningDaemon, wait_for
from tests.support.needs import ROOT, program


@pytest.fixture(params=["lean", "stock"])
def start(request, tmp_path):
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "tests.daemonkit.web.sample", "--http", request.param, *arguments]
        started.append(RunningDaemon(list(map(str, command)), None, tmp_path / "log", {"cwd": ROOT}))
        started[-1].start()
        return started[-1]

    yield start
    for daemon in started:
        assert daemon.stop() == 0
        assert "Traceback" not in daemon.log


def connect(daemon):
    return socket.create_connection(("127.0.0.1", daemon.port), 30)


def exchange(connection, data):
    with connection:
        connection.sendall(data)
        return parse_replies(b"".join(iter(lambda: connection.recv(2**16), b"")))


def counts(daemon):
    return daemon.request("GET", "/counts").json()


def test_end_of_input_cancels_a_poll(start):
    daemon = start()
    with connect(daemon) as connection:
        connection.sendall(message("GET", "/wait"))
        wait_for(lambda: counts(daemon)["waiting"] == 1)
        connection.shutdown(socket.SHUT_WR)
        wait_for(lambda: counts(daemon)["waiting"] == 0)


def test_a_stream_waits_for_its_reader_and_arrives_whole(start):
    daemon = start()
    connection = connect(daemon)
    connection.sendall(message("GET", "/stream/600/65536"))
    wait_for(lambda: 0 < counts(daemon)["chunks"] == counts(daemon)["chunks"])
    assert counts(daemon)["chunks"] < 300
    stream, after = exchange(connection, message("GET", "/healthz", "Connection: close"))
    assert stream.body == b"".join(b"%d" % (number % 10) * 65536 for number in range(600))
    assert after.status == 200


def test_the_sender_of_too_large_a_body_gets_to_read_the_refusal(start):
    assert start().request("POST", "/echo", bytes(5_000_000)).status == 413


def test_a_bug_logs_neither_the_request_nor_its_sender(start, tmp_path):
    daemon = start()
    connection = socket.create_connection(("127.0.0.1", daemon.port), source_address=("127.9.8.7", 0))
    (reply,) = exchange(connection, message("GET", "/bug?q=hunter2", "Connection: close"))
    assert reply.status == 500
    wait_for(lambda: "ZeroDivisionError" in daemon.log)
    assert "hunter2" not in daemon.log
    assert "127.9.8.7" not in daemon.log
    daemon.log_file.unlink()


def test_unix_socket(start, tmp_path):
    start("--listen", f"unix:{tmp_path}/s")
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(f"{tmp_path}/s")
    (reply,) = exchange(connection, message("GET", "/inspect/a", "Connection: close"))
    assert reply.json()["local"]


@pytest.fixture
def cert_and_key(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    make = f"req -x509 -newkey ed25519 -nodes -subj /CN=a -addext subjectAltName=DNS:a -out {cert}"
    subprocess.run([program("openssl"), *make.split(), "-keyout", key], check=True, capture_output=True)
    return cert, key


def test_a_connection_beyond_the_limit_gets_503_and_is_closed(start):
    daemon = start("--max-connections", 1)
    with connect(daemon):
        assert [reply.status for reply in exchange(connect(daemon), b"")] == [503]


def test_a_silent_tls_connection_beyond_the_limit_is_closed(start, cert_and_key):
    daemon = start("--max-connections", 1, "--cert", cert_and_key[0], "--key", cert_and_key[1])
    with connect(daemon), pytest.raises(ConnectionResetError), connect(daemon) as surplus:
        surplus.recv(1)


def test_tls(start, cert_and_key):
    cert, key = cert_and_key
    daemon = start("--cert", cert, "--key", key)
    trusting = ssl.create_default_context(cafile=cert)

    def secure():
        return trusting.wrap_socket(connect(daemon), server_hostname="a")

    def waiting():
        return json.loads(exchange(secure(), message("GET", "/counts", "Connection: close"))[0].body)[
            "waiting"
        ]

    requests = message("GET", "/stream/100/65536") + message("GET", "/inspect/a", "Connection: close")
    stream, seen = exchange(secure(), requests)
    assert len(stream.body) == 100 * 65536
    assert seen.json()["secure"]
    with secure() as poll:
        poll.sendall(message("GET", "/wait"))
        wait_for(lambda: waiting() == 1)
    wait_for(lambda: waiting() == 0)
    with secure() as oversized:
        oversized.sendall(message("POST", "/echo", body=bytes(500_000)))
        assert oversized.recv(100).startswith(b"HTTP/1.1 413")
