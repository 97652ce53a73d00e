"""What every daemon gets from Daemon, in a real process: TLS, systemd's protocols and onion options."""

import http.client
import os
import socket
import ssl
import subprocess
import sys
import time

import pytest

from tests.support.certificates import write_certificate
from tests.support.daemons import request, wait_for
from tests.support.needs import ROOT, program
from tests.support.network import free_port
from tests.support.sample import metric_values, sample_command, start_sample


def secure_request(daemon, trust, method, path):
    connection = http.client.HTTPSConnection("127.0.0.1", daemon.port, context=trust, timeout=30)
    connection.request(method, path)
    return connection


def secure_get(daemon, trust, path):
    return secure_request(daemon, trust, "GET", path).getresponse().read()


def refusal(tmp_path, *arguments, **options):
    command = sample_command(tmp_path / "state", *arguments)
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=60, **options)
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    return line


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_a_new_certificate_drops_no_poll_and_a_bad_one_changes_nothing(daemons, tmp_path, http):
    cert, key, old = write_certificate(tmp_path, days=10)
    daemon = start_sample(daemons, tmp_path, "--http", http, "--cert", cert, "--key", key)
    assert daemon.url.startswith("https://")
    poll = secure_request(daemon, old, "GET", "/wait")
    wait_for(lambda: b'"waiting": 1' in secure_get(daemon, old, "/counts"))

    old_key = key.read_bytes()
    new = write_certificate(tmp_path, days=90)[2]
    daemon.reload()
    with pytest.raises(ssl.SSLCertVerificationError):
        secure_get(daemon, old, "/healthz")
    metrics = metric_values(secure_get(daemon, new, "/prometheus"))
    assert round((metrics["waypost_certificate_expiry_timestamp_seconds"] - time.time()) / 86400) == 90
    assert metrics["waypost_last_reload_successful"] == 1

    key.write_bytes(old_key)
    daemon.reload()
    assert f"{key}: this key does not match" in daemon.log
    assert metric_values(secure_get(daemon, new, "/prometheus"))["waypost_last_reload_successful"] == 0
    secure_request(daemon, new, "POST", "/release").getresponse()
    assert poll.getresponse().read() == b"released"


def test_certificates_as_people_save_them(daemons, tmp_path):
    cert, key, trust = write_certificate(tmp_path)
    both = tmp_path / "both.pem"
    both.write_bytes(
        f"Für uns\n{key.read_text()}\n{cert.read_text()}".replace("\n", " \r\n").encode("utf-16")
    )
    assert b"ok" in secure_get(
        start_sample(daemons, tmp_path, "--cert", both, "--key", both), trust, "/healthz"
    )


def test_unusable_tls_files(tmp_path):
    cert, key, _ = write_certificate(tmp_path)
    assert "both --cert and --key" in refusal(tmp_path, "--cert", cert)
    assert f"{key}: the file holds no PEM certificate" in refusal(tmp_path, "--cert", key, "--key", cert)
    assert f"{cert}: the file holds no unencrypted" in refusal(tmp_path, "--cert", cert, "--key", cert)


@pytest.mark.parametrize(
    "endpoint", ["", "8080x", "tcp:99999", "tcp:http", "fd:99", "fd:1", "unix:/nonexistent/x", "ssl:0"]
)
def test_unusable_endpoints(tmp_path, endpoint):
    assert "listen" in refusal(tmp_path, "--listen", endpoint)


def test_a_unix_socket_left_by_a_crash_is_replaced(daemons, tmp_path):
    path = tmp_path / "s"
    daemon = start_sample(daemons, tmp_path, "--listen", "127.0.0.1:0", "--listen", f"unix:{path}")
    assert "cannot listen" in refusal(tmp_path, "--listen", f"unix:{path}")
    daemon.kill()
    daemon.start()
    assert b'"local": true' in over_unix(path)


def over_unix(path):
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(path))
        client.sendall(b"GET /inspect/x HTTP/1.0\r\n\r\n")
        return client.makefile("rb").read()


def test_readiness_and_stopping_are_notified(daemons, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0waypost-{os.getpid()}")
        manager.settimeout(30)
        daemon = start_sample(
            daemons, tmp_path, env=os.environ | {"NOTIFY_SOCKET": f"@waypost-{os.getpid()}"}
        )
        assert manager.recv(100) == b"READY=1"
        assert daemon.stop() == 0
        assert manager.recv(100) == b"STOPPING=1"


def test_socket_activation(tmp_path):
    port, path = free_port(), tmp_path / "s"
    activate = [program("systemd-socket-activate", "systemd"), "-l", f"127.0.0.1:{port}", "-l", path]
    activate += ["--fdname", "tcp:unix"]
    with subprocess.Popen([*activate, *sample_command(tmp_path)], cwd=ROOT) as process:
        try:
            wait_for(path.exists)
            assert request("GET", f"http://127.0.0.1:{port}/healthz").status == 200
            assert b'"local": true' in over_unix(path)
        finally:
            process.terminate()
    assert process.returncode == 0
    assert path.exists()


def test_onion_mistakes(tmp_path):
    assert "tor is not installed" in refusal(
        tmp_path, "--onion", env={"PATH": os.path.dirname(sys.executable)}
    )
    assert "bad address for tor" in refusal(tmp_path, "--onion", "--tor-control", "here:there")
    (tmp_path / "state").mkdir(exist_ok=True)
    (tmp_path / "state" / "sample.onion-key").write_text("ED25519-V4:secret\n")
    line = refusal(tmp_path, "--onion", "--tor-control", "9")
    assert "newer release" in line and "secret" not in line


def test_a_control_port_with_a_password(daemons, tmp_path):
    tor, control, password = program("tor"), tmp_path / "control", tmp_path / "password"
    (tmp_path / "empty").touch()
    config = [tor, "--quiet", "--defaults-torrc", tmp_path / "empty", "-f", tmp_path / "empty"]
    hashed = subprocess.check_output([tor, "--quiet", "--hash-password", "open sesame"], text=True).split()[
        -1
    ]
    config += ["DataDirectory", tmp_path / "tor", "DisableNetwork", "1", "SocksPort", "0"]
    config += ["ControlSocket", f"{control} RelaxDirModeCheck", "HashedControlPassword", hashed]
    arguments = ["--onion", "--tor-control", control, "--tor-password-file", password]
    with subprocess.Popen(config) as process:
        try:
            password.write_text("let me in\n")
            daemon = start_sample(daemons, tmp_path, *arguments)
            wait_for(lambda: "Password did not match" in daemon.log)
            daemon.stop()
            password.write_text("open sesame\n")
            daemon.start()
            wait_for(lambda: "Publishing http://" in daemon.log)
        finally:
            process.terminate()
    assert "let me in" not in daemon.log and b"let me in".hex() not in daemon.log
