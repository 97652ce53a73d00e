"""Connections to a channel in memory, and a reader for the replies on them."""

import http.client
import io

from twisted.internet.address import IPv4Address
from twisted.internet.error import ConnectionDone
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.python.failure import Failure

from daemonkit.web.server import HttpServer
from tests.daemonkit.web.sample import SampleApi
from tests.support.daemons import Response


def message(method="GET", target="/healthz", *headers, body=None, version="1.1"):
    lines = [f"{method} {target} HTTP/{version}", "Host: sample", *headers]
    if body is not None:
        lines.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*lines, "", ""]).encode("latin-1") + (body or b"")


def chunked(target, *chunks, trailer=b""):
    framed = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in chunks)
    return message("POST", target, "Transfer-Encoding: chunked") + framed + b"0\r\n" + trailer + b"\r\n"


class _Recording(io.BytesIO):
    def makefile(self, mode):
        return self

    def close(self):
        """http.client closes its file after each reply, but the next one follows in it."""


def parse_replies(data, methods=()):
    """``methods`` matters only for HEAD, whose replies have no body."""
    recording, methods, replies = _Recording(data), iter(methods), []
    while recording.tell() < len(data):
        response = http.client.HTTPResponse(recording, method=next(methods, "GET"))
        response.begin()
        replies.append(Response(response.status, response.headers, response.read()))
    return replies


class _Transport(StringTransport):
    write_closed = False

    def write(self, data):
        if not self.disconnected:
            super().write(data)

    def writeSequence(self, data):
        self.write(b"".join(data))

    def loseWriteConnection(self):
        self.write_closed = True

    def unregisterProducer(self):
        self.producer = None

    def _checkState(self):
        """Unlike StringTransport, a real transport may be resumed while it closes."""


class Peer:
    def __init__(self, factory):
        address = IPv4Address("TCP", "127.0.0.1", 5000)
        self.transport = _Transport(peerAddress=address)
        self.channel = factory.buildProtocol(address)
        self.channel.makeConnection(self.transport)

    def send(self, *pieces):
        for piece in pieces:
            if not self.transport.disconnecting:
                self.channel.dataReceived(piece)
        return self

    def replies(self, methods=()):
        data = self.transport.value()
        self.transport.clear()
        return parse_replies(data, methods)

    def reply(self):
        (only,) = self.replies()
        return only

    def hang_up(self):
        self.channel.connectionLost(Failure(ConnectionDone()))

    @property
    def closed(self):
        return self.transport.disconnecting or self.transport.write_closed


class Served:
    def __init__(self, *, stock, limits=None):
        self.clock, self.api = Clock(), SampleApi()
        self.server = HttpServer(self.clock, self.api, limits, stock=stock)
        self.server.startService()

    def connect(self, **options):
        return Peer(self.server.factory(**options))

    def wait(self, seconds):
        self.clock.pump([1] * seconds)
