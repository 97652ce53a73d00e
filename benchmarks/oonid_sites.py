"""The demo's sites and censor, in which each page takes 200 ms, but for those under /large."""

import sys
from typing import Any

from twisted.internet.task import deferLater
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET

from waypost.demo.ooni_censor import Filter, Sites, serve

DELAY_SECONDS = 0.2
LARGE_PAGE = b"<title>Large</title>" + b"<p>A line of a long page, with v1.2 at 10:30.</p>\n" * 2600


class _Slow(Resource):
    isLeaf = True

    def __init__(self, clock: Any, wrapped: Resource) -> None:
        super().__init__()
        self._clock, self._wrapped = clock, wrapped

    def render_GET(self, request: Any) -> object:
        if request.path.startswith(b"/large"):
            return LARGE_PAGE
        deferLater(self._clock, DELAY_SECONDS, self._answer, request)
        return NOT_DONE_YET

    def _answer(self, request: Any) -> None:
        request.write(self._wrapped.render(request))
        request.finish()


if __name__ == "__main__":
    from twisted.internet import reactor

    serve(reactor, _Slow(reactor, Sites()), _Slow(reactor, Filter()), sys.argv[1:])
