"""The page's routes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from prometheus_client import Counter
from twisted.internet.interfaces import IReactorTime

from daemonkit.errors import HttpError
from daemonkit.geoip import GeoIP
from daemonkit.web.api import HTML, Api, make_app
from daemonkit.web.request import Request, query_text
from rdsys.distributors.https.languages import Languages
from rdsys.distributors.https.pages import CONTENT_POLICY, Visit, render
from rdsys.distributors.https.qr import qr_code
from rdsys.distributors.pool import Pool

_YES = ("yes", "true", "on", "1")
_NO = ("no", "false", "off", "0", "")


@dataclass(frozen=True)
class Offer:
    """All that the operator's files say. A reload replaces it whole."""

    transports: Sequence[str]
    geoip: GeoIP
    languages: Languages

    @property
    def usual_transport(self) -> str:
        return "obfs4" if "obfs4" in self.transports else self.transports[0]


class BridgePages(Api):
    app = make_app()
    reply_headers = {
        b"content-type": HTML,
        b"cache-control": b"no-store",
        b"content-security-policy": CONTENT_POLICY.encode(),
        b"referrer-policy": b"no-referrer",
        b"x-content-type-options": b"nosniff",
        b"x-robots-tag": b"noarchive, nosnippet",
    }

    def __init__(self, clock: IReactorTime, offer: Offer, pool: Pool, *, trusted_hops: int = 0) -> None:
        super().__init__(trusted_hops=trusted_hops)
        self._clock, self._pool = clock, pool
        self.offer = offer
        self.registry.register(pool)
        self._requests = Counter(
            "rdsys_https_requests",
            "Requests for bridges, by transport and by whether any were given.",
            ["transport", "outcome"],
            registry=self.registry,
        )

    def health(self) -> dict[str, object]:
        return self._pool.health()

    def error_body(self, request: Request, error: HttpError) -> bytes:
        request.setHeader(b"content-type", HTML)
        return render("error", self._visit(request, "/"), status=error.status, cause=error.message)

    @app.route("/", methods=["GET"])
    def home(self, request: Request) -> bytes:
        return render("home", self._visit(request, "/"))

    @app.route("/options", methods=["GET"])
    def options(self, request: Request) -> bytes:
        return render("options", self._visit(request, "/options"), offer=self.offer)

    @app.route("/bridges", methods=["GET"])
    async def bridges(self, request: Request) -> bytes:
        transport = (query_text(request, "transport") or self.offer.usual_transport).lower()
        if transport not in self.offer.transports:
            raise HttpError(400, f"transport must be one of: {', '.join(self.offer.transports)}")
        ipv6 = (query_text(request, "ipv6") or "").lower()
        if ipv6 not in _YES + _NO:
            raise HttpError(400, "ipv6 must be yes or no")
        await self._pool.warmup.wait()
        address = self.peers.address(request)
        country = self.offer.geoip.country(address)
        lines = self._pool.rotation.lines_for(
            transport,
            address,
            self._clock.seconds(),
            country=country and country.lower(),
            ip_version=6 if ipv6 in _YES else 4,
        )
        self._requests.labels(transport, "given" if lines else "none").inc()
        query = {"transport": transport} | ({"ipv6": "yes"} if ipv6 in _YES else {})
        visit = replace(self._visit(request, "/bridges"), query=query)
        return render("bridges", visit, lines=lines, qr_code=qr_code(lines) if lines else None)

    def _visit(self, request: Request, path: str) -> Visit:
        languages, chosen = self.offer.languages, None
        with suppress(HttpError):
            chosen = languages.find(query_text(request, "lang") or "")
        accepted = (request.getHeader(b"accept-language") or b"").decode("latin-1")
        return Visit(chosen or languages.negotiate(accepted), chosen is not None, languages.all, path)
