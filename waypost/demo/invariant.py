"""The Invariant broker, and a tiny server that registers with it. Running this module starts the server."""

from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.task import react
from twisted.web.resource import Resource
from twisted.web.server import Site

from daemonkit.web.request import Request
from routing.invariant import BrokerClient, InvalidToken, Membership
from waypost.demo import Exhibit

BROKER_URL = "http://127.0.0.1:8280"
SERVER_PORT = 8281
SERVER_URL = f"http://127.0.0.1:{SERVER_PORT}"
SERVER_ID = "de" * 32


def prepare(directory: Path) -> list[Exhibit]:
    broker = ["-m", "waypost", "invariant-broker", "--state-dir", str(directory)]
    lookup = f"curl -sS -H 'Accept: text/plain' {BROKER_URL}/broker/location/{SERVER_ID}"
    greet = (
        f"curl -sS -H \"Authorization: Bearer $({lookup} | sed -n 's/^TOKEN: //p')\" {SERVER_URL}/greeting"
    )
    return [
        Exhibit("invariant-broker", broker, BROKER_URL, [f"curl -sS {BROKER_URL}/id/"]),
        Exhibit(
            "invariant-server",
            ["-m", "waypost.demo.invariant"],
            SERVER_URL,
            [f"curl -sS {BROKER_URL}/broker/servers/greeter/", lookup, greet],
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


async def _serve(reactor: Any) -> None:
    broker = BrokerClient(reactor, BROKER_URL)
    member = Membership(reactor, broker, SERVER_ID, SERVER_URL, kind="greeter", ttl=3_600_000)
    root: Any = Resource()
    root.putChild(b"id", member.id_resource())
    root.putChild(b"greeting", _Greeting(member))
    reactor.listenTCP(SERVER_PORT, Site(root), interface="127.0.0.1")
    member.startService()
    await member.when_registered()
    root.putChild(b"healthz", _Healthy())
    await Deferred()


if __name__ == "__main__":
    react(_serve)
