"""A cheap lookup of the handler that Klein would choose."""

import inspect
import re
from collections.abc import Callable, Mapping
from types import MethodType
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from werkzeug.exceptions import HTTPException

from daemonkit.errors import HttpError
from daemonkit.web.api import Api, NoRoute
from daemonkit.web.limits import DEFAULT_BODY_BYTES

_LAST_SEGMENT_RULE = re.compile(r"([^<]*)/<(\w+)>/?")
_PLAIN_SEGMENT = re.compile(rb"[\w.~:=-]+")
_AUTHORITY = re.compile(rb"https?://[^/?]*/?", re.IGNORECASE)


class Match(NamedTuple):
    handler: Callable[..., Any]
    body_limit: int
    arguments: Mapping[str, Any] | None = None
    refusal: HttpError | None = None


def origin_form(target: bytes) -> bytes:
    """A request target without the scheme and host that a client may put before it."""
    authority = _AUTHORITY.match(target)
    return b"/" + target[authority.end() :] if authority else target


class Router:
    """Fixed paths, and those whose last segment alone varies, skip werkzeug's matcher."""

    def __init__(self, api: Api) -> None:
        app = api.app
        self._refuse = api.refuse
        self._matcher = app.url_map.bind("")
        self._endpoints: dict[str, Match] = {}
        for name, executor in app.endpoints.items():
            handler = inspect.getattr_static(executor, "__wrapped__")
            limit = getattr(handler, "body_limit", DEFAULT_BODY_BYTES)
            self._endpoints[name] = Match(MethodType(handler, api), limit)
        self.fixed: dict[tuple[bytes, bytes], Match] = {}
        self._by_parent: dict[tuple[bytes, bytes], tuple[Match, str]] = {}
        for rule in app.url_map.iter_rules():
            endpoint = self._endpoints[rule.endpoint]
            variable = None if rule.defaults else _LAST_SEGMENT_RULE.fullmatch(rule.rule)
            for method in map(str.encode, rule.methods or ()):
                if not rule.arguments:
                    for path in (rule.rule, rule.rule.rstrip("/") or "/"):
                        self.fixed.setdefault((method, path.encode()), endpoint)
                elif variable:
                    self._by_parent.setdefault((method, variable[1].encode()), (endpoint, variable[2]))

    def match(self, method: bytes, path: bytes) -> Match:
        """A request that no route takes gets a handler that refuses it."""
        if found := self.fixed.get((method, path)):
            return found
        parent, _, segment = path.rpartition(b"/")
        if (known := self._by_parent.get((method, parent))) and _PLAIN_SEGMENT.fullmatch(segment):
            endpoint, name = known
            return Match(endpoint.handler, endpoint.body_limit, {name: segment.decode()})
        if not path.startswith(b"/"):
            return self.refusal(HttpError(400, "the path must start with a slash"))
        try:
            name, arguments = self._matcher.match(unquote_to_bytes(path).decode(), method.decode())
        except UnicodeDecodeError:
            return self.refusal(HttpError(400, "the path is not UTF-8"))
        except HTTPException as error:
            return self.refusal(NoRoute(error))
        return self._endpoints[name]._replace(arguments=arguments)

    def refusal(self, error: HttpError) -> Match:
        return Match(self._refuse, DEFAULT_BODY_BYTES, {"error": error}, error)
