"""The demo, tried as a new user would. scripts/check-install also runs this on installed copies."""

import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

import pytest

from tests.support.daemons import BIN, request, wait_for
from tests.support.needs import program
from tests.support.network import require_isolation
from waypost.cli import DAEMONS

USUAL_PORTS = (7100, 7200, 7500, 8080, 8190, 8280, 8842, 8843)


@contextmanager
def demo(directory):
    output = directory / "output"
    with output.open("w") as file:
        command = [BIN / "waypost", "demo", "--directory", "data"]
        process = subprocess.Popen(command, stdout=file, stderr=file, cwd=directory)
    try:
        wait_for(lambda: process.poll() is not None or "Ctrl-C" in output.read_text(), 180, "the demo")
        assert process.poll() is None, output.read_text()
        yield process, output.read_text().splitlines()
    finally:
        process.terminate()
        process.wait(60)


@pytest.mark.parametrize("crowded", [False, True], ids=["usual ports", "crowded"])
def test_every_daemon_starts_every_suggestion_works_and_ctrl_c_stops_them(tmp_path, crowded):
    program("curl")
    require_isolation()
    with ExitStack() as stack:
        for port in USUAL_PORTS if crowded else ():
            stack.enter_context(socket.create_server(("127.0.0.1", port)))
        process, lines = stack.enter_context(demo(tmp_path))
        urls = {line.split()[0]: line.split()[-1] for line in lines if line[:1].strip() and "http://" in line}
        assert [urlsplit(urls[name]).port in USUAL_PORTS for name in DAEMONS] == [not crowded] * len(DAEMONS)
        for name in DAEMONS:
            assert request("GET", urls[name] + "/openapi.json").json()["openapi"].startswith("3.")
        suggestions = [line.strip() for line in lines if line.startswith("    ")]
        assert len(suggestions) >= len(DAEMONS)
        for suggestion in suggestions:
            strict = f'set -o pipefail; curl() {{ command curl --fail-with-body "$@"; }}; {suggestion}'
            tried = subprocess.run(["bash", "-c", strict], capture_output=True, cwd=tmp_path, timeout=120)
            assert tried.returncode == 0, (suggestion, tried.stdout, tried.stderr)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    for url in urls.values():
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", urlsplit(url).port))
    for log in (tmp_path / "data").glob("*.log"):
        assert "Traceback" not in log.read_text(), log.read_text()


def test_twistd_finds_every_plugin(tmp_path):
    usage = subprocess.run([BIN / "twistd", "--help"], capture_output=True, text=True, cwd=tmp_path).stdout
    assert set(DAEMONS) <= set(usage.split())
