"""OONI's failure strings, and the deadlines and joins that produce or pass them on."""

import errno
from collections.abc import Coroutine, Iterable
from typing import Any, TypeVar

from twisted.internet import error
from twisted.internet.defer import Deferred, DeferredList, ensureDeferred
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

from daemonkit.errors import SOCKET_SHORTAGES

TIMEOUT = "generic_timeout_error"
EOF = "eof_error"
RESET = "connection_reset"
REFUSED = "connection_refused"
NXDOMAIN = "dns_nxdomain_error"
NO_ANSWER = "dns_no_answer"
PRIVATE = "dns_bogon_error"
BAD_LOCATION = "http_invalid_redirect_location_host"
TOO_MANY_REDIRECTS = "unknown_failure: too many redirects"
MALFORMED = "unknown_failure: malformed HTTP response"
# The probe's own machine is at fault, so these say nothing of the network.
EXHAUSTED = "unknown_failure: the probe is out of sockets or memory"
INTERRUPTED = "interrupted"

_BY_ERRNO = {
    errno.ECONNREFUSED: REFUSED,
    errno.ECONNRESET: RESET,
    errno.EHOSTUNREACH: "host_unreachable",
    errno.ENETUNREACH: "network_unreachable",
    errno.EADDRNOTAVAIL: "network_unreachable",
    errno.EAFNOSUPPORT: "network_unreachable",
    errno.ETIMEDOUT: "timed_out",
    **dict.fromkeys(SOCKET_SHORTAGES, EXHAUSTED),
}
_WORDS = {
    TIMEOUT: "it timed out",
    "timed_out": "it timed out",
    EOF: "the connection was closed early",
    RESET: "the connection was reset",
    REFUSED: "the connection was refused",
    "connection_refused_error": "the connection was refused",
    "connect_error": "no connection could be made",
    "host_unreachable": "the host is unreachable",
    "network_unreachable": "the network is unreachable",
    NXDOMAIN: "the name is said not to exist",
    "dns_name_error": "the name is said not to exist",
    NO_ANSWER: "the name is said to have no address",
    "android_dns_cache_no_data": "the name is said to have no address",
    "dns_lookup_error": "a name could not be looked up",
    "dns_servfail_error": "the resolver reported a failure",
    "dns_server_failure": "the resolver reported a failure",
    "dns_temporary_failure": "the resolver failed or did not answer",
    "dns_refused_error": "the resolver refused to answer",
    "dns_server_misbehaving": "the resolver gave a faulty answer",
    PRIVATE: "the address is private, so the page was not fetched",
    "ssl_invalid_hostname": "the certificate is for another name",
    "ssl_unknown_authority": "the certificate is not from a trusted authority",
    "ssl_invalid_certificate": "the certificate is expired or invalid",
    BAD_LOCATION: "a redirect led to no valid address",
    "http_request_failed": "the reply had an error status",
    "json_parse_error": "the reply was not the JSON expected",
    INTERRUPTED: "it was interrupted",
    "unknown_error": "it failed",
}

_Result = TypeVar("_Result")
_Work = Deferred[_Result] | Coroutine[Any, Any, _Result]


class Failed(Exception):
    """A step failed. ``failure`` is OONI's string for the way in which it did."""

    def __init__(self, failure: str) -> None:
        super().__init__(failure)
        self.failure = failure


def in_words(failure: object) -> str:
    return _WORDS.get(str(failure)) or str(failure).removeprefix("unknown_failure: ")[:200]


def classify(problem: BaseException) -> str:
    """The failure string for an error from a socket."""
    if isinstance(problem, error.ConnectionDone):
        return EOF
    if isinstance(problem, error.ConnectionLost):
        return RESET
    if type(problem) is error.ConnectError and problem.osError is None:
        # The reactor drops the number of an ICMP error that comes at once, as from a firewall close by.
        return "host_unreachable"
    number = getattr(problem, "osError", None) or getattr(problem, "errno", None)
    if number in _BY_ERRNO:
        return _BY_ERRNO[number]
    return f"unknown_failure: {' '.join(str(problem).split())[:200] or type(problem).__name__}"


def within(clock: IReactorTime, seconds: float, work: _Work[_Result]) -> Deferred[_Result]:
    """Cancel ``work`` after ``seconds``, and fail it with OONI's timeout."""

    def timed_out(outcome: Any, timeout: float) -> Any:
        if isinstance(outcome, Failure):
            raise Failed(TIMEOUT)
        return outcome

    started = ensureDeferred(work)
    return started.addTimeout(max(seconds, 0), clock, timed_out)


async def together(works: Iterable[_Work[_Result]]) -> list[_Result]:
    """Run all of ``works`` at once, to their ends, and then raise the first error if there was one."""
    outcomes: list[tuple[bool, Any]] = await DeferredList(map(ensureDeferred, works), consumeErrors=True)
    for succeeded, outcome in outcomes:
        if not succeeded:
            outcome.raiseException()
    return [outcome for _, outcome in outcomes]
