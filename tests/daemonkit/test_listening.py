import os
import socket
from contextlib import ExitStack

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.protocol import Factory

from daemonkit.errors import UserError
from daemonkit.listening import ACCEPTS_PER_TURN, describe, listen


def bind(endpoint):
    from twisted.internet import reactor

    return listen(reactor, endpoint, Factory())


@pytest.mark.parametrize(
    ("endpoint", "start"),
    [
        ("127.0.0.1:0", "http://127.0.0.1:"),
        ("localhost:0", "http://127.0.0.1:"),
        ("[::1]:0", "http://[::1]:"),
        ("tcp:0:interface=127.0.0.2", "http://127.0.0.2:"),
        (r"tcp6:0:interface=\:\:1", "http://[::1]:"),
    ],
)
@ensureDeferred
async def test_the_forms_of_an_endpoint(endpoint, start):
    port = bind(endpoint)
    url = describe(port)
    await port.stopListening()
    assert url.startswith(start)


@pytest.mark.parametrize(
    "endpoint",
    [
        "",
        "8080",
        "tcp:",
        "tcp:99999",
        "tcp:-1",
        "tcp:http",
        "tcp:0:colour=red",
        "127.0.0.1:",
        "127.0.0.300:0",
        "http://127.0.0.1:0",
        "fd:",
        "fd:9999",
        "unix:",
        "unix:/nonexistent/x",
        "unix:/" + "x" * 200,
        "ssl:0",
        "ssl:0:privateKey=/dev/null",
        "systemd:domain=INET:index=0",
        "systemd:domain=INET:name=web",
        "systemd:domain=NONE:index=0",
    ],
)
def test_an_unusable_endpoint_is_the_users_mistake(endpoint):
    with pytest.raises(UserError, match=r"^(cannot listen on|bad address) [^\n]+\Z"):
        bind(endpoint)


def test_a_descriptor_that_does_not_listen_is_refused_and_left_open():
    with socket.socket() as idle:
        with pytest.raises(UserError, match="not a listening socket"):
            bind(f"fd:{idle.fileno()}")
        os.fstat(idle.fileno())


def test_a_file_in_a_sockets_place_is_kept(tmp_path):
    (tmp_path / "s").write_text("mine")
    with pytest.raises(UserError, match="already in use"):
        bind(f"unix:{tmp_path}/s")
    assert (tmp_path / "s").read_text() == "mine"


@ensureDeferred
async def test_a_burst_waits_in_the_backlog_and_is_accepted_in_batches():
    port, peers = bind("127.0.0.1:0"), []
    port.factory.buildProtocol = peers.append
    with ExitStack() as clients:
        for _ in range(200):
            clients.enter_context(socket.create_connection(("127.0.0.1", port.getHost().port), 30))
        for turn in (1, 2, 3):
            port.doRead()
            assert len(peers) == turn * ACCEPTS_PER_TURN
    await port.stopListening()
