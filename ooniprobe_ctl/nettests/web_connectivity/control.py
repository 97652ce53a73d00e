"""The client of a web_connectivity control, ours or OONI's."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import msgspec
from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater

from daemonkit.dialing import is_onion
from daemonkit.fetch import FetchError, FetchTimeout, Http, Reply, fetch
from ooniprobe_ctl.nettests.context import Helper
from ooniprobe_ctl.nettests.net.failures import TIMEOUT, Failed, classify
from ooniprobe_ctl.nettests.web_connectivity.messages import ControlReply, ControlRequest

ATTEMPT_SECONDS = 40
MAX_REPLY_DEPTH = 8
# The waits before each round of the addresses. Only a busy control is asked again.
_WAITS = (0, 1, 3)
_BUSY = (429, 503)


async def ask_control(
    http: Http, clock: IReactorTime, helpers: Sequence[Helper], request: ControlRequest
) -> tuple[Helper, dict[str, Any]]:
    """The first control that answers, and its reply. Raises Failed for the first that did not."""
    failures = []
    # Tor may not be running, and a front is for when the plain address is blocked.
    waiting = sorted(helpers, key=lambda helper: (is_onion(_host(helper)), helper.front is not None))
    for wait in _WAITS:
        if wait and waiting:
            await deferLater(clock, wait)
        asked, waiting = waiting, []
        for helper in asked:
            try:
                reply = await _post(http, clock, helper, request)
                if reply.status in _BUSY:
                    waiting.append(helper)
                return helper, _decode(reply)
            except Failed as failed:
                failures.append(failed)
    raise failures[0]


def _host(helper: Helper) -> str:
    try:
        return urlsplit(helper.address).hostname or ""
    except ValueError:
        return ""


async def _post(http: Http, clock: IReactorTime, helper: Helper, request: ControlRequest) -> Reply:
    url, headers = helper.address, {"content-type": "application/json"}
    if helper.front and (host := _host(helper)):
        url, headers["host"] = url.replace(host, helper.front, 1), host
    try:
        body = msgspec.json.encode(request)
        return await fetch(http, clock, "POST", url, headers=headers, body=body, timeout=ATTEMPT_SECONDS)
    except FetchTimeout:
        raise Failed(TIMEOUT) from None
    except FetchError as error:
        raise Failed(classify(error.__cause__ or error)) from None


def _decode(reply: Reply) -> dict[str, Any]:
    if reply.status != 200:
        raise Failed("http_request_failed")
    try:
        decoded: dict[str, Any] = msgspec.json.decode(reply.body)
        msgspec.convert(decoded, ControlReply)
    except (ValueError, RecursionError):
        raise Failed("json_parse_error") from None
    if _deeper_than(decoded, MAX_REPLY_DEPTH):
        raise Failed("json_parse_error")
    return decoded


def _deeper_than(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_deeper_than(child, depth - 1) for child in children)
