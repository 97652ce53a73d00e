"""Blocking clients and proxies, for brokers in other processes."""

import random
from concurrent.futures import Future
from contextlib import suppress
from http.client import HTTPException
from itertools import count
from threading import Event, Thread

from tests.snowflake_broker.support import SUCCESS, answer_body, figures, offer_body, poll_body, sdp_of
from tests.support.daemons import wait_for

BROKER = "snowflake-broker"
# No GeoIP files to load, and no timeout that a slow machine could meet.
PATIENT = ("--disable-geoip", "--client-timeout", "60", "--proxy-timeout", "60")
# For a Crowd, whose requests must end by themselves when a peer's is lost.
BRISK = ("--disable-geoip", "--client-timeout", "1", "--proxy-timeout", "1")


def in_background(call, *arguments):
    future = Future()

    def run():
        try:
            future.set_result(call(*arguments))
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


def available(daemon):
    return int(daemon.request("GET", "/debug").body.split(b"\n")[0].split()[-1])


def health(daemon):
    return daemon.request("GET", "/healthz").json()


def metrics(daemon):
    return figures(daemon.request("GET", "/metrics").body.decode())


def await_group(*daemons):
    wait_for(lambda: all(health(daemon)["redis"] == "ok" for daemon in daemons), what="Redis")


def _post(daemon, path, body, address):
    headers = {"X-Forwarded-For": address} if address else None
    return in_background(lambda: daemon.request("POST", path, body, headers).json())


def begin_poll(daemon, sid, *, address=None, **fields):
    """The future reply. Returns once the broker holds the poll."""
    before = available(daemon)
    poll = _post(daemon, "/proxy", poll_body(sid, **fields), address)
    wait_for(lambda: available(daemon) > before or poll.done(), what="the poll to wait")
    return poll


def begin_offer(daemon, sdp="v=0 offer", *, address=None, **fields):
    return _post(daemon, "/client", offer_body(sdp, **fields), address)


def answer(daemon, sid, sdp="v=0 answer"):
    return daemon.request("POST", "/answer", answer_body(sid, sdp)).json()


def rendezvous(polled, offered, answered, sid, *, address=None):
    """One whole exchange, whose three requests may go to three brokers."""
    poll = begin_poll(polled, sid, address=address)
    client = begin_offer(offered, f"offer of {sid}", address=address)
    assert sdp_of(poll.result()["Offer"]) == f"offer of {sid}"
    assert answer(answered, sid, f"answer of {sid}") == SUCCESS
    assert sdp_of(client.result()["answer"]) == f"answer of {sid}"


class Crowd:
    """Eight proxies and three clients, who send each request to any broker and outlast its death.

    Leaving the block checks that no client got another's answer.
    """

    def __init__(self, *daemons):
        self._daemons, self._numbers, self._stopping = daemons, count(), Event()
        self._random = random.Random(1)
        # For each match, the broker that the client used and the one that its proxy polled.
        self.matches = []

    def __enter__(self):
        self._roles = [in_background(self._repeat, role) for role in [self._proxy] * 8 + [self._client] * 3]
        return self

    def __exit__(self, *exception):
        self._stopping.set()
        for role in self._roles:
            role.result(60)

    def await_matches(self, client_at, proxy_at):
        """Ten more, between these two brokers."""
        route = self._daemons.index(client_at), self._daemons.index(proxy_at)
        wanted = self.matches.count(route) + 10
        wait_for(lambda: self.matches.count(route) >= wanted or any(role.done() for role in self._roles), 60)

    def _repeat(self, role):
        while not self._stopping.wait(0.01):
            with suppress(OSError, HTTPException):
                role(str(next(self._numbers)))

    def _post(self, path, body):
        at = self._random.randrange(len(self._daemons))
        reply = self._daemons[at].request("POST", path, body)
        assert reply.status == 200, reply
        return at, reply.json()

    def _proxy(self, sid):
        at, reply = self._post("/proxy", poll_body(sid))
        if "Offer" in reply:
            self._post("/answer", answer_body(sid, f"{sdp_of(reply['Offer'])} {at}"))

    def _client(self, name):
        at, reply = self._post("/client", offer_body(name))
        if "answer" in reply:
            meant_for, proxy_at = sdp_of(reply["answer"]).split()
            assert meant_for == name
            self.matches.append((at, int(proxy_at)))
