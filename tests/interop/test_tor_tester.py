"""The built-in tester, against real bridges."""

import select
import socket

import pytest
import pytest_twisted
from twisted.internet import reactor
from twisted.internet.defer import CancelledError
from twisted.internet.task import deferLater
from zope.interface.verify import verifyObject

from rdsys.testers import ITester, TesterError
from rdsys.testers.tor import TorTester, TorTesterConfig
from tests.support.network import free_port

pytestmark = pytest.mark.xdist_group("tor")


def make_tester(network, folder, *, allow_private=True, **config):
    config = TorTesterConfig(**{"torrc_file": str(network.torrc_file), "timeout_seconds": 90} | config)
    return TorTester(reactor, config, folder / "tester", allow_private=allow_private)


@pytest_twisted.ensureDeferred
async def test_tells_working_bridges_from_broken_ones_and_keeps_no_line(tor_network, tmp_path):
    tester = make_tester(tor_network, tmp_path, concurrency=2)
    verifyObject(ITester, tester)
    working = [tor_network.bridge_line(name) for name in ("b1", "b4", "b5")]
    broken = [
        working[0].replace(":6021", f":{free_port()}"),
        working[0].replace("cert=", "cert=x"),
        f"127.0.0.1:5024 {tor_network.fingerprint('b1')}",
        f"{working[0]} no-equals-sign",
    ]
    beyond_us = [f"carrier_pigeon {working[1]}", f"{working[1]}\nLog notice file {tmp_path}/injected"]

    verdicts = await tester.test(working + broken + beyond_us)

    passed = {line: verdict.functional for line, verdict in verdicts.items()}
    assert passed == dict.fromkeys(working, True) | dict.fromkeys(broken, False)
    for line in broken:
        assert verdicts[line].error.startswith("tor ")
        assert "127.0.0.1" not in verdicts[line].error
    assert not (tmp_path / "injected").exists()
    kept = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert any(path.name == "cached-microdesc-consensus" for path in kept)
    for secret in (tor_network.fingerprint("b1"), ":6021", ":5024"):
        assert not any(secret.encode() in path.read_bytes() for path in kept)


@pytest_twisted.ensureDeferred
async def test_a_private_address_is_left_alone_unless_allowed(tor_network, tmp_path):
    tester = make_tester(tor_network, tmp_path, allow_private=False)
    assert await tester.test([tor_network.bridge_line("b4")]) == {}


@pytest_twisted.ensureDeferred
async def test_a_tor_that_cannot_start_is_an_outage_and_fails_no_bridge(tor_network, tmp_path):
    (tmp_path / "torrc").write_text("NoSuchOption 1\n")
    tester = make_tester(tor_network, tmp_path, torrc_file=str(tmp_path / "torrc"))
    with pytest.raises(TesterError, match="NoSuchOption"):
        await tester.test([tor_network.bridge_line("b4")])


@pytest_twisted.ensureDeferred
async def test_a_silent_bridge_fails_at_the_deadline(tor_network, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        line = f"127.0.0.1:{silent.getsockname()[1]} {'A' * 40}"
        verdict = (await make_tester(tor_network, tmp_path, timeout_seconds=8).test([line]))[line]
    assert not verdict.functional
    assert "reached only" in verdict.error


@pytest_twisted.ensureDeferred
async def test_cancelling_ends_the_running_tor_and_starts_no_other(tor_network, tmp_path):
    tester = make_tester(tor_network, tmp_path, concurrency=1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.setblocking(False)
        testing = tester.test([f"127.0.0.1:{silent.getsockname()[1]} {digit * 40}" for digit in "ABC"])
        while not select.select([silent], [], [], 0)[0]:
            await deferLater(reactor, 0.05)
        connection, _ = silent.accept()
        testing.cancel()
        with pytest.raises(CancelledError):
            await testing
        with connection:
            connection.settimeout(10)
            while connection.recv(4096):
                pass
        assert not select.select([silent], [], [], 0)[0]
