"""An API with one route of each kind. As a script, it is a daemon for tests on real sockets."""

import json
import sys

from twisted.internet.defer import Deferred

from daemonkit.errors import HttpError
from daemonkit.web.api import Api, body_limit, make_app
from daemonkit.web.request import query_text
from daemonkit.web.streaming import send_chunks

ECHO_LIMIT = 1000


class SampleApi(Api):
    app = make_app()
    reply_headers = {b"content-type": b"application/json", b"access-control-allow-origin": b"*"}

    def __init__(self, **options):
        super().__init__(**options)
        self.waiters = []
        self.echoed = []
        self.chunks_made = 0

    @app.route("/echo", methods=["POST"])
    @body_limit(ECHO_LIMIT)
    def echo(self, request):
        self.echoed.append(request.content.read())
        return self.echoed[-1]

    @app.route("/inspect/<name>", methods=["GET"])
    def inspect(self, request, name):
        seen = {
            "name": name,
            "q": query_text(request, "q"),
            "tag": (request.getHeader(b"x-tag") or b"").decode("latin-1"),
            "local": self.peers.is_local(request),
            "secure": request.isSecure(),
        }
        return json.dumps(seen).encode()

    @app.route("/wait", methods=["GET"])
    def wait(self, request):
        self.waiters.append(Deferred(self.waiters.remove))
        return self.waiters[-1]

    @app.route("/release", methods=["POST"])
    def release(self, request):
        count = len(self.waiters)
        while self.waiters:
            self.waiters.pop(0).callback(b"released")
        return b"%d" % count

    @app.route("/counts", methods=["GET"])
    def counts(self, request):
        return json.dumps({"waiting": len(self.waiters), "chunks": self.chunks_made}).encode()

    @app.route("/stream/<int:count>/<int:size>", methods=["GET"])
    def stream(self, request, count, size):
        return send_chunks(request, self._chunks(count, size, fail=b"fail" in request.args))

    def _chunks(self, count, size, fail):
        for number in range(count):
            self.chunks_made += 1
            yield b"%d" % (number % 10) * size
        if fail:
            raise HttpError(503, "the source failed")

    @app.route("/status/<int:code>", methods=["GET"])
    async def status(self, request, code):
        request.setResponseCode(code)
        request.setHeader(b"x-reflected", request.args.get(b"text", [b"none"])[0])
        return b"body"

    @app.route("/refuse", methods=["GET"])
    async def refuse_politely(self, request):
        raise HttpError(429, "slow down", {b"retry-after": b"3"})

    @app.route("/bug", methods=["GET"])
    def bug(self, request):
        raise ZeroDivisionError(query_text(request, "q"))


def main():
    from twisted.logger import globalLogBeginner, textFileLogObserver

    from daemonkit.daemon import Daemon
    from daemonkit.options import DaemonOptions

    options = type("Options", (DaemonOptions,), {"command": "sample"})()
    options.parseOptions(sys.argv[1:])
    with Daemon.starting(options) as daemon:
        daemon.serve(SampleApi(), "127.0.0.1:0")
    globalLogBeginner.beginLoggingTo([textFileLogObserver(sys.stdout)])
    daemon.startService()
    daemon.reactor.addSystemEventTrigger("before", "shutdown", daemon.stopService)
    daemon.reactor.run()


if __name__ == "__main__":
    main()
