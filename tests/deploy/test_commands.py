"""What all eight commands have in common, under each program that can run them."""

import os
import re
import signal
import socket
import subprocess
from contextlib import suppress
from urllib.request import urlopen

import pytest

from tests.support.certificates import write_certificate
from tests.support.commands import RUNNERS, required_arguments
from tests.support.daemons import wait_for
from tests.support.network import require_isolation
from tests.support.processes import is_running
from waypost.cli import DAEMONS

MISTAKES = ("option", "file", "port", "state")
# A Latin square: every two of command, runner and mistake meet, in a quarter of the runs.
CASES = [
    (command, runner, MISTAKES[(row + column) % len(MISTAKES)])
    for row, command in enumerate(DAEMONS)
    for column, runner in enumerate(RUNNERS)
]


def command_line(runner, command, directory, *arguments):
    require_isolation()
    line = [*RUNNERS[runner], command, "--state-dir", directory / "state"]
    return [*line, *required_arguments(command, directory), *arguments]


def refusal(runner, command, directory, *arguments):
    line = command_line(runner, command, directory, *arguments)
    result = subprocess.run(line, capture_output=True, text=True, cwd=directory, timeout=60)
    assert (result.returncode, result.stdout) == (1, "")
    assert re.fullmatch(rf"{command}: .+\n", result.stderr), result.stderr
    assert not (directory / "twistd.pid").exists()
    return result.stderr


@pytest.mark.parametrize(("command", "runner", "mistake"), CASES)
def test_a_mistake_gives_one_line_that_names_it(tmp_path, command, runner, mistake):
    (tmp_path / "plain").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        arguments, cause = {
            "option": (["--frobnicate"], "--frobnicate"),
            "file": (["--cert", "absent.pem", "--key", "absent.pem"], f"{tmp_path}/absent.pem: No such file"),
            "port": (["--listen", address], f"{address}: Address already in use"),
            "state": (["--state-dir", "plain/state"], f"{tmp_path}/plain/state: Not a directory"),
        }[mistake]
        assert cause in refusal(runner, command, tmp_path, *arguments)


@pytest.mark.parametrize("command", ["rdsys", "delegated-routing", "invariant-broker"])
def test_an_unclear_database_never_falls_back_to_sqlite(tmp_path, command):
    (tmp_path / "url").write_text("\n")
    both = ["--database", "postgresql://", "--database-file", "url"]
    assert "--database: the value is empty" in refusal("waypost", command, tmp_path, "--database", "")
    assert "not both" in refusal("waypost", command, tmp_path, *both)
    assert f"{tmp_path}/url: " in refusal("waypost", command, tmp_path, "--database-file", "url")
    assert list(tmp_path.glob("state/*.sqlite")) == []


def test_twistd_may_not_change_user_after_the_state_is_made(tmp_path):
    line = [*RUNNERS["twistd"], "--uid", "1", "invariant-broker", "--state-dir", "state"]
    result = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path, timeout=60)
    assert (result.returncode, os.listdir(tmp_path)) == (1, [])
    assert re.fullmatch(r"invariant-broker: twistd's --uid is not supported.*\n", result.stderr)


@pytest.mark.parametrize(("command", "runner"), list(zip(DAEMONS, [*RUNNERS] * 2, strict=True)))
def test_it_serves_tls_takes_a_new_certificate_and_stops(tmp_path, command, runner):
    old = write_certificate(tmp_path)[2]
    arguments = ["--listen", "127.0.0.1:0", "--listen", "unix:s", "--cert", "cert.pem", "--key", "key.pem"]
    log = tmp_path / "twistd.log"
    with log.open("ab") as output:
        line = command_line(runner, command, tmp_path, *arguments)
        process = subprocess.Popen(line, cwd=tmp_path, stdout=output, stderr=output)
    pid = process.pid
    try:
        if runner == "twistd":
            assert process.wait(60) == 0
            pid = int((tmp_path / "twistd.pid").read_text())
        url = wait_for(lambda: re.search(r"is listening on (https\S+)\n", log.read_text()), 60)[1]
        assert b"status" in urlopen(f"{url}/healthz", context=old, timeout=30).read()

        new = write_certificate(tmp_path)[2]
        new.set_alpn_protocols(["h2", "http/1.1"])
        os.kill(pid, signal.SIGHUP)
        wait_for(lambda: "Finished reloading" in log.read_text())
        assert b"last_reload_successful 1" in urlopen(f"{url}/prometheus", context=new, timeout=30).read()

        os.kill(pid, signal.SIGTERM)
        wait_for(lambda: not is_running(pid), 15)
    finally:
        if is_running(pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()
    assert "Traceback" not in log.read_text()
    assert not (tmp_path / "s").exists()
    shared = [
        path for path in (tmp_path / "state").rglob("*") if path.is_file() and path.stat().st_mode & 0o77
    ]
    assert shared == []
