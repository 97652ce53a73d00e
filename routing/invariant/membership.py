"""The server's side of the protocol."""

from collections.abc import Sequence
from random import uniform

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater
from twisted.logger import Logger
from twisted.web.resource import Resource

from daemonkit.fetch import FetchError
from daemonkit.web.auth import bearer_token
from daemonkit.web.request import Request
from routing.invariant.client import BrokerClient
from routing.invariant.messages import Receipt, RegisterRequest, check_request
from routing.invariant.tokens import InvalidToken, Token, TokenVerifier

REFRESH_SECONDS = 300
FIRST_RETRY_SECONDS = 1
SLOWEST_RETRY_SECONDS = 60

_log = Logger()


class _IdResource(Resource):
    isLeaf = True

    def __init__(self, server_id: str) -> None:
        super().__init__()
        self._body = server_id.encode()

    def render_GET(self, request: Request) -> bytes:
        request.setHeader(b"content-type", b"text/plain")
        return self._body


class Membership(Service):
    """Keeps a server registered while it runs, and verifies the tokens that its clients bring.

    The server must answer ``/id/`` with ``id``; `id_resource` does so for twisted.web.
    Raises ValueError for a malformed id, URL or kind.
    """

    def __init__(
        self,
        clock: IReactorTime,
        broker: BrokerClient,
        server_id: str,
        url: str | Sequence[str],
        *,
        kind: str | None = None,
        ttl: int | None = None,
    ) -> None:
        urls = [url] if isinstance(url, str) else list(url)
        self._claim = check_request(RegisterRequest(server_id, urls=urls, kind=kind, ttl=ttl))
        self.id = self._claim.id
        self._clock, self._broker = clock, broker
        self._receipt: Receipt | None = None
        self._verifier: TokenVerifier | None = None
        self._waiting: list[Deferred[Receipt]] = []
        self._registering: Deferred[None] | None = None

    def id_resource(self) -> Resource:
        """For ``root.putChild(b"id", ...)``."""
        return _IdResource(self.id)

    def when_registered(self) -> Deferred[Receipt]:
        """Fires once the broker has accepted the server. Failures until then are logged and retried."""
        if self._receipt is not None:
            return succeed(self._receipt)
        self._waiting.append(Deferred())
        return self._waiting[-1]

    def verify(self, token: str | bytes | None) -> Token:
        """Raises InvalidToken."""
        if self._verifier is None:
            raise InvalidToken("the server has not registered yet")
        return self._verifier.verify(token, self._clock.seconds())

    def authorize(self, request: Request) -> Token:
        """`verify` the token in a request's ``Authorization: Bearer`` header."""
        return self.verify(bearer_token(request))

    def startService(self) -> None:
        super().startService()
        self._registering = Deferred.fromCoroutine(self._stay_registered())
        self._registering.addErrback(lambda failure: failure.trap(CancelledError))

    def stopService(self) -> None:
        super().stopService()
        if self._registering is not None:
            self._registering.cancel()

    async def _stay_registered(self) -> None:
        retry = FIRST_RETRY_SECONDS
        while self.running:
            claim = self._claim
            try:
                self._accept(
                    await self._broker.register(claim.id, claim.urls, kind=claim.kind, ttl=claim.ttl)
                )
            except (FetchError, ValueError) as error:
                _log.warn("Could not register with the broker, and will try again: {error}", error=str(error))
                wait, retry = retry, min(retry * 2, SLOWEST_RETRY_SECONDS)
            else:
                wait, retry = REFRESH_SECONDS, FIRST_RETRY_SECONDS
            if self.running:
                await deferLater(self._clock, wait * uniform(1, 1.5))

    def _accept(self, receipt: Receipt) -> None:
        # Taking each refresh's minnonce would void the tokens that clients are using.
        if self._receipt is None or (receipt.id, receipt.salt) != (self._receipt.id, self._receipt.salt):
            self._verifier = TokenVerifier(self.id, receipt)
            self._receipt = receipt
        while self._waiting:
            self._waiting.pop(0).callback(receipt)
