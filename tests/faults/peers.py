"""Peers that hold connections open."""

import socket
import struct
from contextlib import suppress

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"
HALF_A_HEAD = b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\nX-Slow: "
HALF_A_BODY = b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 1000\r\n\r\n{"


class Peers:
    """Its connections end with a reset, so that thousands leave no port waiting."""

    def __init__(self):
        self._connections = []

    def connect(self, subject, first_words=b""):
        connection = socket.socket()
        self._connections.append(connection)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.settimeout(60)
        connection.connect(("127.0.0.1", subject.daemon.port))
        offer(connection, first_words)
        return connection

    def never_reading(self, subject):
        """One for each kind of request. Each asks for over 100 MB. Returns those that get a reply at once."""
        flood = HEALTH.replace(b"/healthz", b"/openapi.json") * 40_000
        for call in subject.workload.waits():
            self.connect(subject, bytes(call) + flood)
        openings = [b"", *(bytes(call) * 20 for call in subject.workload.reads())]
        return [self.connect(subject, opening + flood) for opening in openings]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for connection in self._connections:
            connection.close()


def offer(connection, data):
    """Send as much as fits without waiting, unless the daemon has hung up."""
    if data:
        connection.setblocking(False)
        with suppress(BlockingIOError, ConnectionError):
            connection.send(data)
        connection.settimeout(60)


def first_words(connection):
    """The start of what the daemon sends next, or nothing if it has hung up."""
    try:
        return connection.recv(4096)
    except ConnectionError:
        return b""
