"""The baseline: the least that stock Klein on stock twisted.web needs for a rendezvous.

With no NAT pools, validation or metrics, it flatters the stock stack. Its one argument is a port.
"""

import json
import sys
from typing import Any

from klein import Klein
from twisted.internet import reactor as installed_reactor
from twisted.internet.defer import Deferred
from twisted.web.server import Site

reactor: Any = installed_reactor
app = Klein()
waiting: dict[str, tuple[Deferred[str], Any]] = {}
matched: dict[str, Deferred[str]] = {}


@app.route("/proxy", methods=["POST"])
def proxy(request: Any) -> Deferred[str]:
    sid = json.load(request.content)["Sid"]
    reply: Deferred[str] = Deferred()
    waiting[sid] = reply, reactor.callLater(10, lambda: waiting.pop(sid)[0].callback('{"Status":"no match"}'))
    return reply


@app.route("/client", methods=["POST"])
def client(request: Any) -> str | Deferred[str]:
    offer = json.loads(request.content.read()[4:])["offer"]
    if not waiting:
        return '{"error":"no snowflake proxies currently available"}'
    sid = next(iter(waiting))
    poll, timer = waiting.pop(sid)
    timer.cancel()
    reply = matched[sid] = Deferred()
    poll.callback(json.dumps({"Status": "client match", "Offer": offer}))
    return reply


@app.route("/answer", methods=["POST"])
def answer(request: Any) -> str:
    message = json.load(request.content)
    matched.pop(message["Sid"]).callback(json.dumps({"answer": message["Answer"]}))
    return '{"Status":"success"}'


if __name__ == "__main__":
    reactor.listenTCP(int(sys.argv[1]), Site(app.resource()), backlog=4096, interface="127.0.0.1")
    reactor.run()
