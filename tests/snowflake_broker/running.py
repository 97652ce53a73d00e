"""Blocking clients and proxies, for brokers in other processes."""

from concurrent.futures import Future
from threading import Thread

from tests.snowflake_broker.support import SUCCESS, answer_body, figures, offer_body, poll_body, sdp_of
from tests.support.daemons import wait_for

BROKER = "snowflake-broker"
# No GeoIP files to load, and no timeout that a slow machine could meet.
PATIENT = ("--disable-geoip", "--client-timeout", "60", "--proxy-timeout", "60")


def in_background(call, *arguments, **options):
    future = Future()

    def run():
        try:
            future.set_result(call(*arguments, **options))
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


def available(daemon):
    return int(daemon.request("GET", "/debug").body.split(b"\n")[0].split()[-1])


def begin_poll(daemon, sid, *, address=None, **fields):
    """Returns once the broker holds the poll."""
    before = available(daemon)
    headers = {"X-Forwarded-For": address} if address else None
    poll = in_background(daemon.request, "POST", "/proxy", poll_body(sid, **fields), headers)
    wait_for(lambda: available(daemon) > before or poll.done(), what="the poll to wait")
    return poll


def rendezvous(polled, offered, answered, sid, *, address=None):
    """One whole exchange, whose three requests may go to three brokers."""
    poll = begin_poll(polled, sid, address=address)
    headers = {"X-Forwarded-For": address} if address else None
    client = in_background(offered.request, "POST", "/client", offer_body(f"offer of {sid}"), headers)
    assert sdp_of(poll.result().json()["Offer"]) == f"offer of {sid}"
    assert answered.request("POST", "/answer", answer_body(sid, f"answer of {sid}")).json() == SUCCESS
    assert sdp_of(client.result().json()["answer"]) == f"answer of {sid}"


def health(daemon):
    return daemon.request("GET", "/healthz").json()


def metrics(daemon):
    return figures(daemon.request("GET", "/metrics").body.decode())


def await_group(*daemons):
    wait_for(lambda: all(health(daemon)["redis"] == "ok" for daemon in daemons), what="Redis")
