"""Parsers for the kinds of argument that several nettests take."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from daemonkit.addresses import parse_ip, split_host_port
from ooniprobe_ctl.nettests.context import Context, Helper
from ooniprobe_ctl.nettests.interface import Arguments, INettest, Unavailable
from ooniprobe_ctl.nettests.net.urls import Url, ascii_host

MAX_TIMEOUT = 3600

_Address = TypeVar("_Address")


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("expected some text")
    return value.strip()


def seconds(value: Any) -> float:
    try:
        number = float(str(value))
    except ValueError:
        number = 0
    if not 0 < number <= MAX_TIMEOUT:
        raise ValueError(f"expected a number of seconds, above 0 and at most {MAX_TIMEOUT}")
    return int(number) if number.is_integer() else number


def endpoint(value: Any, default_port: int) -> tuple[str, int]:
    """``HOST`` or ``HOST:PORT``. An IPv6 address needs brackets only before a port."""
    host, port = text(value), default_port
    if ":" in host and not (parse_ip(host) and "]:" not in host):
        host, port = split_host_port(host)
    if not port:
        raise ValueError("the port must not be 0")
    return ascii_host(host), port


def helper_url(value: Any) -> str:
    url = text(value)
    Url.parse(f"http://{url[8:]}" if url.lower().startswith("httpo://") else url)
    return url


def helper_endpoint(value: Any) -> str:
    endpoint(value, 1)
    return text(value)


def helpers_for(nettest: INettest, context: Context, arguments: Arguments) -> list[Helper]:
    """The ``backend`` argument if there is one, else the bouncer's addresses."""
    backend = arguments.get("backend")
    return [Helper(backend)] if backend else list(context.helpers.get(nettest.helper, ()))


def helper_at(
    nettest: INettest, context: Context, arguments: Arguments, parse: Callable[[str], _Address]
) -> _Address:
    """The first of `helpers_for` that ``parse`` takes. Raises Unavailable."""
    for helper in helpers_for(nettest, context, arguments):
        with suppress(ValueError):
            return parse(helper.address)
    raise Unavailable(nettest.helper, f"Not run: no bouncer named the test helper {nettest.helper}.")
