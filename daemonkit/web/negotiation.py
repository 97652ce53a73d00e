"""Choosing a reply's media type."""

from functools import lru_cache

from werkzeug.datastructures import MIMEAccept
from werkzeug.http import parse_accept_header

from daemonkit.web.request import Request


def preferred_type(request: Request, *offered: str) -> str | None:
    """The offered type that ``Accept`` ranks highest, the first on a tie, or None if it takes none."""
    accept = request.getHeader(b"accept")
    return _best_match(accept[:1024], offered) if accept else offered[0]


@lru_cache(maxsize=128)
def _best_match(accept: bytes, offered: tuple[str, ...]) -> str | None:
    ranked = parse_accept_header(accept.decode("latin-1"), MIMEAccept)
    # werkzeug would take "application/json; charset=utf-8" for another type.
    return MIMEAccept([(kind.partition(";")[0], weight) for kind, weight in ranked]).best_match(offered)
