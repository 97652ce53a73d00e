"""Debian's snowflake-client opens a WebRTC channel to Debian's snowflake-proxy, through our broker."""

import json
import os
import re
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest

from snowflake_broker.messages import DEFAULT_FINGERPRINT
from tests.snowflake_broker.running import BROKER, available, await_group, metrics
from tests.support.daemons import request, wait_for
from tests.support.needs import program
from tests.support.network import ip
from tests.support.nginx import Nginx
from tests.support.redis import RedisServer

# ICE ignores loopback, and the client's NAT test needs a STUN server with two addresses.
LAN = ("198.51.100.1", "198.51.100.2")
STUN = f"stun:{LAN[0]}:3478"
ROUTES = pytest.mark.parametrize("route", ["http", "ampcache"])


@contextmanager
def running(command, log, **variables):
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | variables)
    try:
        yield
    finally:
        process.kill()
        process.wait()
        print(f"--- {log.name}\n{log.read_text(errors='replace')[-3000:]}")


@pytest.fixture(scope="module")
def lan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stun")
    command = [program("turnserver", "coturn"), "-n", "--stun-only", "--no-cli", "--no-tls", "--no-dtls"]
    command += ["--log-file", "stdout", "--pidfile", folder / "pid", "--db", folder / "db"]
    with ExitStack() as cleanup:
        ip("link", "add", "snow", "type", "veth", "peer", "name", "snow-peer")
        cleanup.callback(ip, "link", "del", "snow")
        for address in LAN:
            ip("address", "add", f"{address}/24", "dev", "snow")
            command += ["-L", address]
        for link in ("snow", "snow-peer"):
            ip("link", "set", link, "up")
        cleanup.enter_context(running(command, folder / "stun.log"))
        yield


class AmpCache(BaseHTTPRequestHandler):
    def do_GET(self):
        page = request("GET", self.server.broker_url + self.path[self.path.index("/amp/client/") :])
        self.send_response(page.status)
        self.end_headers()
        self.wfile.write(page.body)


class Peers:
    """The real programs, and the bridge's WebSocket port that the proxy dials once its channel is open."""

    def __init__(self, folder, cleanup):
        self._folder, self._enter = folder, cleanup.enter_context
        self._relay = self._enter(socket.create_server(("127.0.0.1", 0)))
        self._relay.settimeout(120)
        self._cache = self._enter(ThreadingHTTPServer(("127.0.0.1", 0), AmpCache))
        self._cache_address = f"127.0.0.1:{self._cache.server_port}"
        Thread(target=self._cache.serve_forever, args=[0.05], daemon=True).start()
        cleanup.callback(self._cache.shutdown)
        relay_url = f"ws://127.0.0.1:{self._relay.getsockname()[1]}/from-the-broker"
        entry = {"displayName": "local", "webSocketAddress": relay_url, "fingerprint": DEFAULT_FINGERPRINT}
        (folder / "bridges").write_text(json.dumps(entry))
        self.options = ("--bridge-list-path", folder / "bridges", "--disable-geoip", "--proxy-timeout", "25")

    def start_proxy(self, url):
        command = [program("snowflake-proxy"), "-broker", url, "-stun", STUN, "-keep-local-addresses"]
        command += ["-relay", "ws://127.0.0.1:1/", "-allow-non-tls-relay", "-verbose"]
        command += ["-allowed-relay-hostname-pattern", "^127.0.0.1$"]
        # No flag moves its NAT test off Tor's own server, so that goes to the cache, which refuses it.
        variables = {"HTTPS_PROXY": f"http://{self._cache_address}", "NO_PROXY": "", "no_proxy": ""}
        self._enter(running(command, self._folder / "proxy.log", **variables))

    def connect(self, url, route):
        """What the proxy sends to the bridge."""
        self._cache.broker_url, log = url, self._folder / "client.log"
        by_amp = ["http://broker.invalid/", "-ampcache", "http://amp.invalid/", "-front", self._cache_address]
        command = [program("snowflake-client"), "-url", *(by_amp if route == "ampcache" else [url])]
        command += ["-ice", STUN, "-keep-local-addresses", "-log", log]
        managed = {
            "MANAGED_TRANSPORT_VER": "1",
            "CLIENT_TRANSPORTS": "snowflake",
            "STATE_LOCATION": str(self._folder),
        }
        output = self._folder / "client.out"
        self._enter(running(command, output, **{f"TOR_PT_{name}": each for name, each in managed.items()}))
        port = wait_for(lambda: re.search(r"socks5 127.0.0.1:(\d+)\n", output.read_text()))[1]
        socks = self._enter(socket.create_connection(("127.0.0.1", int(port)), 30))
        socks.sendall(b"\5\1\0")
        assert socks.recv(2) == b"\5\0"
        # Snowflake ignores the address in the request.
        socks.sendall(b"\5\1\0\1\x7f\0\0\1\0\1")
        dialled = self._enter(self._relay.accept()[0])
        return dialled.recv(4096).lower()


@pytest.fixture
def peers(lan, tmp_path):
    with ExitStack() as cleanup:
        yield Peers(tmp_path, cleanup)


def check_handshake(handshake):
    assert handshake.startswith(b"get /from-the-broker") and b"upgrade: websocket" in handshake


@ROUTES
def test_through_one_broker(daemons, peers, route):
    broker = daemons.start(BROKER, *peers.options)
    peers.start_proxy(broker.url)
    wait_for(lambda: available(broker), 60)
    check_handshake(peers.connect(broker.url, route))
    counts = metrics(broker)
    assert counts["client-snowflake-match-count"] == counts[f"client-{route}-count"] == "8"
    assert counts["snowflake-ips-standalone"] == "1"


@ROUTES
def test_through_nginx_in_front_of_two_brokers(daemons, peers, route, tmp_path):
    with RedisServer(tmp_path) as redis:
        options = (*peers.options, "--redis", redis.url, "--trusted-hops", "1")
        brokers = [daemons.start(BROKER, *options) for _ in range(2)]
        await_group(*brokers)
        with Nginx(tmp_path, [broker.port for broker in brokers]) as nginx:
            peers.start_proxy(nginx.url)
            wait_for(lambda: available(brokers[0]), 60)
            check_handshake(peers.connect(nginx.url, route))
    pages = [broker.request("GET", "/prometheus").body.decode() for broker in brokers]
    polled = [bool(re.search(r'proxy_poll_total\{.*"matched"', page)) for page in pages]
    offered = [f'rendezvous_method="{route}"' in page for page in pages]
    assert (polled[0] and offered[1]) or (polled[1] and offered[0]), "nginx sent both to one broker"
