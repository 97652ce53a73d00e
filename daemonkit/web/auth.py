"""Bearer tokens."""

from hmac import compare_digest

from daemonkit.errors import HttpError
from daemonkit.web.request import Request


def bearer_token(request: Request) -> bytes | None:
    scheme, _, token = (request.getHeader(b"authorization") or b"").partition(b" ")
    return (token.strip() or None) if scheme.lower() == b"bearer" else None


def has_token(request: Request, expected: str | None) -> bool:
    """Compares in constant time. No request has a token that is unset or empty."""
    offered = bearer_token(request)
    return bool(expected and offered and compare_digest(offered, expected.encode()))


def unauthorized(message: str) -> HttpError:
    return HttpError(401, message, {b"www-authenticate": b"Bearer"})
