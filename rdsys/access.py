"""Which token may do what."""

from collections.abc import Iterable, Mapping
from hmac import compare_digest

from daemonkit.errors import HttpError, quoted
from daemonkit.web.auth import unauthorized
from rdsys.config import BackendConfig
from rdsys.messages import Dialect
from rdsys.records import EVERYONE
from rdsys.streams import View


def token_names(tokens: Mapping[str, str], offered: bytes | None, *, local: bool) -> list[str]:
    """The names under which ``tokens`` lists this one. There is at least one, or it raises 401."""
    if offered is None:
        raise unauthorized("the request needs the header Authorization: Bearer TOKEN")
    names = [name for name, token in tokens.items() if token and compare_digest(offered, token.encode())]
    if not names:
        raise unauthorized("the token is not valid")
    if b"Placeholder" in offered and not local:
        raise unauthorized("a placeholder token works only for local requests")
    return names


def view_for(
    config: BackendConfig, names: Iterable[str], origin: str, types: Iterable[str], *, go_client: bool
) -> View:
    if not config.knows(origin):
        raise HttpError(400, f"request_origin {quoted(origin)} is not a known distributor")
    if not any(origin in config.origins_of(name) for name in names):
        raise HttpError(403, f"this token may not read the pool {quoted(origin)}")
    rules = ((kind, config.resources[kind]) for kind in sorted(config.resources.keys() & types))
    shelves = tuple(
        (EVERYONE if rule.unpartitioned else origin, kind)
        for kind, rule in rules
        if rule.admits(origin) or not rule.unpartitioned
    )
    # moat reads the pool "settings", so an entry may be under either name.
    listed = (config.dialects[name] for name in (origin, *names) if name in config.dialects)
    usual: Dialect = "deployed" if go_client else "documented"
    return View(shelves, next(listed, usual))
