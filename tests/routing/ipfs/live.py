"""Requests to real daemons."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException

from tests.routing.ipfs.samples import cid, peer_key, signed
from tests.support.daemons import wait_for

ROUTER = "delegated-routing"


def announce(router, key, cids, headers=None, **fields):
    body = {"Providers": [signed(key, time.time(), Keys=cids, **fields)]}
    return router.request("PUT", "/routing/v1/providers", body, headers)


def found(router, content):
    return router.request("GET", f"/routing/v1/providers/{content}").json()["Providers"]


def health(router):
    return router.request("GET", "/healthz").json()["status"]


class Announcer:
    """A thread for each router, which announces two new CIDs at a time until the block or the router ends."""

    def __init__(self, routers, first=0):
        self._routers, self._numbers = routers, iter(range(first, first + 50_000))
        self._key, self._ended = peer_key(0), False
        # None while a write has had no answer.
        self.statuses = {}

    def __enter__(self):
        self._pool = ThreadPoolExecutor(len(self._routers))
        self._threads = [self._pool.submit(self._work, router) for router in self._routers]
        return self

    def __exit__(self, *exception):
        self._ended = True
        self._pool.shutdown()
        for thread in self._threads:
            thread.result()

    def _work(self, router):
        with suppress(OSError, HTTPException):
            while not self._ended:
                number = next(self._numbers)
                self.statuses[number] = None
                self.statuses[number] = announce(router, self._key, _cids(number)).status
                time.sleep(0.01)

    def wait_for_more(self, count, status=200):
        def so_far():
            return list(self.statuses.values()).count(status)

        goal = so_far() + count
        wait_for(lambda: so_far() >= goal, what=f"{count} more writes to get {status}")

    def check(self, router):
        """Each acknowledged write is there, and any other is there whole or not at all."""
        for number, status in self.statuses.items():
            counts = [len(found(router, each)) for each in _cids(number)]
            assert counts == [1, 1] or (counts == [0, 0] and status != 200), (number, status)


def _cids(number):
    return [cid((number, half)) for half in range(2)]
