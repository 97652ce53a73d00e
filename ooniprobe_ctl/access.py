"""Who may use the API. Stop and delete are GETs, so any web page could otherwise send them."""

from urllib.parse import urlsplit

from daemonkit.errors import HttpError
from daemonkit.web.auth import has_token, unauthorized
from daemonkit.web.peers import Peers
from daemonkit.web.request import Request
from ooniprobe_ctl.consent import is_on_loopback


def check_access(request: Request, peers: Peers, token: str | None) -> None:
    if has_token(request, token):
        return
    if not peers.is_local(request):
        need = "its Bearer token" if token else "a token, and oonid was started without --token-file"
        raise unauthorized(f"Unauthorized - a request from elsewhere needs {need}")
    if header := _foreign_header(request):
        raise HttpError(403, f"Forbidden - a request with a foreign {header} needs the Bearer token")


def _foreign_header(request: Request) -> str | None:
    host = _header(request, b"host")
    if host is not None and not _names_loopback(host):
        return "Host"
    own = f"http{'s' if request.isSecure() else ''}://{host}"
    if _header(request, b"origin") not in (None, own):
        return "Origin"
    # Another port of this machine is "same-site", and is as foreign as any other.
    if _header(request, b"sec-fetch-site") not in (None, "same-origin", "none"):
        return "Sec-Fetch-Site"
    # Older browsers send neither of those when a page loads an image.
    if not f"{_header(request, b'referer') or own}/".startswith(f"{own}/"):
        return "Referer"
    return None


def _names_loopback(host: str) -> bool:
    try:
        return "@" not in host and urlsplit(f"//{host}").netloc == host and is_on_loopback(f"//{host}")
    except ValueError:
        return False


def _header(request: Request, name: bytes) -> str | None:
    value = request.getHeader(name)
    return None if value is None else value.decode("latin-1").strip().lower()
