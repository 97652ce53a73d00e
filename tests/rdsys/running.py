"""Talking to a real backend over real sockets."""

import json
import socket
from http.client import HTTPConnection

from tests.rdsys.rig import asking, bearer
from tests.rdsys.samples import TYPES, numbers, write_authority, write_config


def configure(folder, bridges, **keys):
    """The arguments for a backend with these bridges."""
    return ["--config", write_config(folder / "config.json", **write_authority(folder, bridges) | keys)]


def get(daemon, origin="https", types=TYPES):
    reply = daemon.request("GET", "/resources", asking(origin, types), bearer(origin))
    assert reply.status == 200, reply.body
    return reply.json()


def pools(daemon):
    return {origin: numbers(get(daemon, origin, ["obfs4", "vanilla"])) for origin in ("https", "moat")}


def post(daemon, token, *resources):
    return daemon.request("POST", "/resources", list(resources), bearer(token)).status


def metric(daemon, name):
    lines = daemon.request("GET", "/prometheus").body.decode().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"rdsys_backend_{name} "))


class Stream:
    def __init__(self, daemon, origin="https", window=None):
        connection = HTTPConnection("127.0.0.1", daemon.port)
        connection.sock = socket.socket()
        if window:
            connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
        connection.sock.settimeout(30)
        connection.sock.connect(("127.0.0.1", daemon.port))
        connection.request("GET", "/resource-stream", json.dumps(asking(origin)), bearer(origin))
        self._connection, self.response, self._data = connection, connection.getresponse(), b""

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._connection.close()

    def next(self, section="new"):
        """The numbers of the obfs4 bridges in a section of the next diff."""
        while b"\r" not in self._data:
            received = self.response.read1(2**20)
            assert received, "the stream ended"
            self._data += received
        diff, _, self._data = self._data.partition(b"\r")
        return numbers((json.loads(diff)[section] or {}).get("obfs4", ()))
