"""The Invariant broker, and a tiny server that registers with it. Running this module starts the server."""

import sys
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.task import react
from twisted.web.resource import Resource
from twisted.web.server import Site

from daemonkit.web.request import Request
from routing.invariant import BrokerClient, InvalidToken, Membership
from waypost.demo import Exhibit, choose_port

SERVER_ID = "de" * 32


def prepare(directory: Path) -> list[Exhibit]:
    listener, server_port = f"127.0.0.1:{choose_port(8280)}", choose_port(8281)
    broker, server = f"http://{listener}", f"http://127.0.0.1:{server_port}"
    lookup = f"curl -sS -H 'Accept: text/plain' {broker}/broker/location/{SERVER_ID}"
    greet = f"curl -sS -H \"Authorization: Bearer $({lookup} | sed -n 's/^TOKEN: //p')\" {server}/greeting"
    return [
        Exhibit(
            "invariant-broker",
            ["-m", "waypost", "invariant-broker", "--listen", listener, "--state-dir", str(directory)],
            broker,
            [f"curl -sS {broker}/id/"],
        ),
        Exhibit(
            "invariant-server",
            ["-m", "waypost.demo.invariant", broker, str(server_port)],
            server,
            [f"curl -sS {broker}/broker/servers/greeter/", lookup, greet],
        ),
    ]


class _Greeting(Resource):
    def __init__(self, member: Membership) -> None:
        super().__init__()
        self._member = member

    def render_GET(self, request: Request) -> bytes:
        request.setHeader(b"content-type", b"text/plain")
        try:
            return b"Hello, bearer of nonce %d.\n" % self._member.authorize(request).nonce
        except InvalidToken as error:
            request.setResponseCode(401)
            return f"{error}\n".encode()


class _Healthy(Resource):
    def render_GET(self, request: Request) -> bytes:
        return b"ok\n"


async def _serve(reactor: Any, broker_url: str, port: str) -> None:
    broker = BrokerClient(reactor, broker_url)
    member = Membership(reactor, broker, SERVER_ID, f"http://127.0.0.1:{port}", kind="greeter", ttl=3_600_000)
    root: Any = Resource()
    root.putChild(b"id", member.id_resource())
    root.putChild(b"greeting", _Greeting(member))
    reactor.listenTCP(int(port), Site(root), interface="127.0.0.1")
    member.startService()
    await member.when_registered()
    root.putChild(b"healthz", _Healthy())
    await Deferred()


if __name__ == "__main__":
    react(_serve, sys.argv[1:])
