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
from tests.support.daemons import RunningDaemon, request, wait_for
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


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_a_client_may_offer_any_protocol(daemons, tmp_path, http):
    cert, key, trust = write_certificate(tmp_path)
    daemon = start_sample(daemons, tmp_path, "--http", http, "--cert", cert, "--key", key)
    curl = [program("curl"), "-sS", "--cacert", cert, f"{daemon.url}/healthz"]
    for offer in (["--http2"], ["--http1.0"], ["--no-alpn"], ["--tls-max", "1.2"]):
        assert subprocess.check_output([*curl, *offer]) == b'{"status":"ok"}'
    trust.set_alpn_protocols(["h2"])
    with trust.wrap_socket(socket.socket(), server_hostname="127.0.0.1") as client:
        client.connect(("127.0.0.1", daemon.port))
        assert client.selected_alpn_protocol() is None


def test_twisteds_own_tls_endpoint(daemons, tmp_path):
    cert, key, trust = write_certificate(tmp_path)
    trust.set_alpn_protocols(["h2", "http/1.1"])
    daemon = start_sample(
        daemons, tmp_path, "--listen", f"ssl:0:interface=127.0.0.1:privateKey={key}:certKey={cert}"
    )
    assert b'"secure": true' in secure_get(daemon, trust, "/inspect/x")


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
    assert "listen on tcp:" in refusal(tmp_path, "--cert", cert, "--key", key, "--listen", "ssl:0")
    assert "both --cert and --key" in refusal(tmp_path, "--cert", cert)
    assert f"{key}: the file holds no PEM certificate" in refusal(tmp_path, "--cert", key, "--key", cert)
    assert f"{cert}: the file holds no unencrypted" in refusal(tmp_path, "--cert", cert, "--key", cert)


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
        daemon.reload()
        assert manager.recv(100) == b"STATUS="
        assert daemon.stop() == 0
        assert manager.recv(100) == b"STOPPING=1"


def test_socket_activation(tmp_path):
    port, path = free_port(), tmp_path / "s"
    activate = [program("systemd-socket-activate", "systemd"), "-l", f"127.0.0.1:{port}", "-l", path]
    # systemd itself always names the sockets, and Twisted ignores them otherwise.
    activate += ["--fdname", "tcp:unix"]
    with subprocess.Popen(
        [*activate, *sample_command(tmp_path, "--listen", f"unix:{path}2")], cwd=ROOT
    ) as process:
        try:
            wait_for(path.exists)
            assert request("GET", f"http://127.0.0.1:{port}/healthz").status == 200
            assert b'"local": true' in over_unix(path)
            assert b'"local": true' in over_unix(f"{path}2")
        finally:
            process.terminate()
    assert process.returncode == 0
    assert path.exists()


def start_with(daemons, tmp_path, setup):
    """The sample daemon, after ``setup`` has run in its process."""
    command = sample_command(tmp_path / "state")
    command[1:3] = ["-c", f"{setup}\nfrom tests.daemonkit.web.sample import main\nmain()"]
    daemon = RunningDaemon(command, tmp_path / "state", tmp_path / "log", {"cwd": ROOT})
    daemons.started.append(daemon)
    daemon.start()
    return daemon


def test_a_stuck_thread_does_not_hold_up_the_exit(daemons, tmp_path):
    setup = "import time, daemonkit.daemon; from twisted.internet import reactor\n"
    setup += "daemonkit.daemon.EXIT_SECONDS = 1; reactor.callInThread(time.sleep, 600)"
    daemon = start_with(daemons, tmp_path, setup)
    assert daemon.stop() == 1
    assert "some work is stuck" in daemon.log


def test_a_second_signal_does_not_disturb_the_drain(daemons, tmp_path):
    daemon = start_sample(daemons, tmp_path)
    with socket.create_connection(("127.0.0.1", daemon.port), 30) as slow:
        slow.sendall(b"POST /echo HTTP/1.1\r\nHost: x\r\nContent-Length: 4\r\n\r\nla")
        daemon.request("GET", "/healthz")
        for count in (1, 2):
            daemon.process.terminate()
            wait_for(lambda count=count: daemon.log.count("shutting down") == count)
        slow.sendall(b"st")
        assert slow.makefile("rb").read().endswith(b"last")
    assert daemon.process.wait(15) == 0


def test_a_hangup_during_the_start_is_kept_for_later(daemons, tmp_path):
    setup = "import signal; from daemonkit.daemon import Daemon; serve = Daemon.serve\n"
    setup += "Daemon.serve = lambda *arguments: (signal.raise_signal(signal.SIGHUP), serve(*arguments))"
    daemon = start_with(daemons, tmp_path, setup)
    wait_for(lambda: "Finished reloading" in daemon.log)


def test_a_low_limit_on_open_files_is_announced(daemons, tmp_path):
    daemon = start_with(daemons, tmp_path, "import resource as r; r.setrlimit(r.RLIMIT_NOFILE, (100, 1128))")
    assert "room for 1,000 connections" in daemon.log
    metrics = metric_values(daemon.request("GET", "/prometheus").body)
    assert (metrics["waypost_open_connections"], metrics["waypost_max_connections"]) == (8, 1000)


def test_onion_mistakes(tmp_path):
    assert "tor is not installed" in refusal(
        tmp_path, "--onion", env={"PATH": os.path.dirname(sys.executable)}
    )
    (tmp_path / "torrc").write_text("Frobnicate 1\n")
    program("tor")
    assert "--torrc: Unknown option 'Frobnicate'" in refusal(
        tmp_path, "--onion", "--torrc", tmp_path / "torrc"
    )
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
            password.write_text(" open sesame\r\n", "utf-16")
            daemon.start()
            wait_for(lambda: "Publishing http://" in daemon.log)
        finally:
            process.terminate()
    assert "let me in" not in daemon.log and b"let me in".hex() not in daemon.log
