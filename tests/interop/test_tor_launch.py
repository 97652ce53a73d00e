"""Starting real tors, on the private network and with no network at all."""

import json
import os
import socket
import subprocess
import sys
import tempfile

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import CancelledError, Deferred

from daemonkit.tor import MissingProgram, Tor, TorError, TorTimeout
from tests.support.daemons import wait_for
from tests.support.needs import program
from tests.support.network import require_isolation
from tests.support.processes import descendants, is_running

pytestmark = pytest.mark.xdist_group("tor")

DEAD_OBFS4 = f"obfs4 127.0.0.1:9 {'AB' * 20} cert={'A' * 70} iat-mode=0"


@pytest.fixture
def reactor(tmp_path, monkeypatch):
    """Afterwards, checks that no process and no folder is left."""
    from twisted.internet import reactor

    require_isolation()
    program("tor"), program("obfs4proxy")
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    before = descendants(os.getpid())
    yield reactor
    assert list(scratch.iterdir()) == []
    assert descendants(os.getpid()).keys() <= before.keys()


@ensureDeferred
async def test_bootstrap_and_leave_by_an_exit(tor_network, reactor):
    from twisted.internet.protocol import Factory, Protocol
    from txtorcon.socks import TorSocksEndpoint

    from daemonkit.dialing import local_endpoint

    steps = []
    with socket.create_server(("127.0.0.1", 0)) as server:
        async with Tor(reactor, torrc=tor_network.torrc, on_progress=steps.append) as tor:
            await tor.bootstrap(120)
            socks = local_endpoint(reactor, tor.socks)
            await TorSocksEndpoint(socks, *server.getsockname()).connect(Factory.forProtocol(Protocol))
            server.accept()[0].close()
    assert [step.percent for step in steps] == sorted({step.percent for step in steps})
    assert (steps[-1].percent, steps[-1].tag) == (100, "done")
    assert tor.version.startswith("0.")
    assert any("Bootstrapped 100%" in line for line in tor.log)


@pytest.mark.parametrize("name", ["b1", "b4", "b5"])
@ensureDeferred
async def test_bootstrap_through_a_bridge(tor_network, reactor, name):
    line = tor_network.bridge_line(name)
    async with Tor(
        reactor,
        torrc=tor_network.torrc,
        bridge=line,
        transport_arguments=["-enableLogging", "-logLevel=INFO"],
    ) as tor:
        await tor.bootstrap(120, patient=False)
        assert tor_network.fingerprint(name) in await tor.control.get_info_single("orconn-status")
    assert ("obfs4" in tor.transport_log) == line.startswith("obfs4")


@pytest.mark.parametrize("line", [DEAD_OBFS4, "127.0.0.1:9"])
@ensureDeferred
async def test_a_dead_bridge_fails_early_and_is_not_named(reactor, line):
    with pytest.raises(TorError, match="could not connect") as caught:
        await Tor(reactor, bridge=line).bootstrap(60, patient=False)
    assert "127.0.0.1" not in str(caught.value)


@ensureDeferred
async def test_timeout(reactor):
    with pytest.raises(TorTimeout, match=r"only \d+% in 1 s"):
        await Tor(reactor, bridge=DEAD_OBFS4).bootstrap(1)


@pytest.mark.parametrize("running", [False, True])
@ensureDeferred
async def test_cancelling(reactor, running):
    progressed = Deferred()
    tor = Tor(
        reactor, bridge=DEAD_OBFS4, on_progress=lambda _: progressed.called or progressed.callback(None)
    )
    attempt = tor.bootstrap(60)
    if running:
        await progressed
    attempt.cancel()
    with pytest.raises(CancelledError):
        await attempt


@ensureDeferred
async def test_a_bad_torrc_line_is_explained(reactor):
    with pytest.raises(TorError, match="Unknown option 'Frobnicate'"):
        await Tor(reactor, torrc=["Frobnicate 1"]).start()


@ensureDeferred
async def test_a_bridge_line_that_tor_refuses_is_not_quoted(reactor):
    with pytest.raises(TorError, match="Bridge line did not parse") as caught:
        await Tor(reactor, bridge='127.0.0.1:9 secret" \\').start()
    assert "secret" not in str(caught.value)


@ensureDeferred
async def test_torrc_syntax_in_a_bridge_line_stays_text(reactor):
    line = DEAD_OBFS4 + ' a=#b c="d" e=\\nSocksPort=1 f=\\'
    async with Tor(reactor, bridge=line, socks=False) as tor:
        await tor.start()
        assert await tor.control.get_conf_single("Bridge") == json.dumps(line)[1:-1]


@pytest.mark.parametrize(
    "line", ["", " ", "127.0.0.1:9\nSocksPort 1", "127.0.0.1:9\0", "é", "x" * 5000, "sh 127.0.0.1:9"]
)
def test_unusable_bridge_lines(reactor, line):
    with pytest.raises(TorError):
        Tor(reactor, bridge=line)


def test_missing_programs(reactor, monkeypatch, tmp_path):
    tor = program("tor")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MissingProgram, match=r"^tor is not installed"):
        Tor(reactor)
    (tmp_path / "tor").symlink_to(tor)
    with pytest.raises(MissingProgram, match=r"^obfs4proxy is not installed"):
        Tor(reactor, bridge=DEAD_OBFS4)


def test_kill_9_of_the_parent_leaves_nothing(reactor):
    script = (
        "from twisted.internet import reactor; from daemonkit.tor import Tor; "
        f"reactor.callWhenRunning(Tor(reactor, bridge={DEAD_OBFS4!r}).bootstrap, 60); reactor.run()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | {"TMPDIR": tempfile.tempdir}
    ) as parent:
        try:
            wait_for(lambda: "obfs4proxy" in descendants(parent.pid).values())
            family = descendants(parent.pid)
            assert os.listdir(tempfile.tempdir)
        finally:
            parent.kill()
    wait_for(lambda: not any(map(is_running, family)))


def test_the_bridge_authority_lists_every_bridge(tor_network):
    status = (tor_network.authority_files() / "networkstatus-bridges").read_text()
    assert status.count(" Running") == 6
