"""The baseline for lookups: stock Klein on stock twisted.web, answering a constant, with no access log."""

import sys
from typing import Any

from klein import Klein
from twisted.internet import reactor
from twisted.web.server import Site

app = Klein()


@app.route("/routing/v1/providers/<cid>")
def providers(request: Any, cid: str) -> bytes:
    return b'{"Providers":[]}'


class _UnloggedSite(Site):
    def log(self, request: object) -> None:
        pass


if __name__ == "__main__":
    running: Any = reactor
    running.listenTCP(int(sys.argv[1]), _UnloggedSite(app.resource()), interface="127.0.0.1")
    running.run()
