"""The lean channel answers as twisted.web does, however the bytes arrive."""

from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.daemonkit.web.sample import ECHO_LIMIT
from tests.daemonkit.web.wire import Served, chunked, message

INSPECT = r"/inspect/([a-c.:/]|%2F|%20|%C3%A9|%ff){0,4}(\?(q=|[&+a]|%41|%ff){0,4})?"
TARGETS = st.one_of(
    st.sampled_from(["/", "/healthz", "/healthz/", "//healthz", "/wait", "/refuse", "/echo", "/stream/3/4"]),
    st.sampled_from(["/status/201", "/status/204", "/status/404?text=a%0Ab", "http://host/healthz?a"]),
    st.from_regex(INSPECT, fullmatch=True),
)
HEADERS = st.lists(
    st.sampled_from(["X-Tag: a", "x-tag:b  ", "X-TAG:\t\xe9", "X-Tag:", "Via: proxy", "Accept: */*"]),
    max_size=3,
)
BODIES = st.binary(max_size=20) | st.sampled_from([bytes(ECHO_LIMIT), bytes(ECHO_LIMIT + 1)])
REQUESTS = st.one_of(
    st.builds(
        lambda method, target, headers: message(method, target, *headers),
        st.sampled_from(["GET", "GET", "HEAD", "DELETE", "OPTIONS"]),
        TARGETS,
        HEADERS,
    ),
    st.builds(lambda body: message("POST", "/echo", body=body), BODIES),
    st.builds(lambda chunks: chunked("/echo", *filter(None, chunks)), st.lists(BODIES, max_size=3)),
    st.sampled_from(
        [
            message("GET", "/wait"),
            message("GET", "/healthz", "Connection: close"),
            message("GET", "/stream/2/2", version="1.0"),
            message("POST", "/echo", "Expect: 100-continue", body=b"invited"),
            message("POST", "/echo", "Content-Length: 1", "Transfer-Encoding: chunked") + b"0\r\n\r\n",
        ]
    ),
)


def split(data, fractions):
    cuts = sorted({0, len(data), *(int(len(data) * fraction) for fraction in fractions)})
    return [data[start:end] for start, end in pairwise(cuts)]


def observe(stock, requests, fractions):
    served = Served(stock=stock)
    peer = served.connect().send(*split(b"".join(requests), fractions))
    while served.api.waiters:
        served.api.release(None)
    replies = peer.replies(request.split()[0].decode() for request in requests)
    compared = ("Content-Type", "Access-Control-Allow-Origin", "Allow", "Retry-After", "X-Reflected")
    return (
        # Only llhttp can say what was malformed.
        [(reply.status, reply.body.partition(b"request: ")[0].strip()[:14]) for reply in replies],
        [reply.body for reply in replies if reply.status != 400],
        [[reply.headers[name] for name in compared] for reply in replies],
        served.api.echoed,
        peer.closed,
    )


FRACTIONS = st.lists(st.floats(0, 1), max_size=12)


@settings(max_examples=400)
@given(st.lists(REQUESTS, min_size=1, max_size=6), FRACTIONS, FRACTIONS)
def test_both_channels_give_the_same_replies(requests, lean_cuts, stock_cuts):
    lean = observe(False, requests, lean_cuts)
    assert lean[0]
    assert lean == observe(True, requests, stock_cuts)


@settings(max_examples=300)
@given(st.booleans(), REQUESTS, st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=3)), max_size=3))
def test_damaged_requests_cause_no_error_and_leave_nothing_behind(stock, request, damage):
    for fraction, noise in damage:
        place = int(len(request) * fraction)
        request = request[:place] + noise + request[place + 1 :]
    served = Served(stock=stock)
    peer = served.connect().send(request)
    assert b" 500 " not in peer.transport.value()
    peer.hang_up()
    assert (served.server.connections, served.server.buffered_body_bytes) == (set(), 0)
    assert served.api.waiters == []
