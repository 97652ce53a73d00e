"""Fetching a page as a browser would: on every address, through redirects, with cookies."""

from collections.abc import Callable, Mapping
from email.message import Message
from http.cookiejar import CookieJar
from types import SimpleNamespace
from typing import Any
from urllib.request import Request

from twisted.internet.defer import CancelledError, Deferred, DeferredQueue

from daemonkit.addresses import join_host_port, parse_ip
from daemonkit.dialing import local_endpoint
from ooniprobe_ctl.nettests.net.failures import (
    BAD_LOCATION,
    PRIVATE,
    TOO_MANY_REDIRECTS,
    Failed,
    together,
)
from ooniprobe_ctl.nettests.net.http import BROWSER_HEADERS, KEPT_BODY_BYTES, Connection, Response
from ooniprobe_ctl.nettests.net.recorder import Recorder
from ooniprobe_ctl.nettests.net.urls import Url

MAX_REDIRECTS = 10
MAX_ADDRESSES = 16
MAX_COOKIES = 50
MAX_COOKIE_BYTES = 4096


class Browser:
    """Fetches one page. Every address of every hop is judged before it is dialled.

    A private address is dialled only if it is the host of the first URL, unless ``allowed`` decides.
    """

    through_tor = False

    def __init__(
        self,
        recorder: Recorder,
        *,
        allowed: Callable[[str], bool] | None = None,
        headers: Mapping[str, str] = BROWSER_HEADERS,
        keep: int = KEPT_BODY_BYTES,
    ) -> None:
        self._recorder, self._allowed, self._headers, self._keep = recorder, allowed, headers, keep
        self._named = ""
        self._cookies = CookieJar()
        self._addresses: dict[str, list[str]] = {}
        self._attempts: list[Deferred[None]] = []

    async def get(self, url: Url, addresses: list[str] | None = None) -> Response:
        """The last response. ``addresses`` are those of the first host, if known. Raises Failed."""
        self._named = url.host
        if addresses:
            self._addresses[url.host] = addresses
        try:
            try:
                response = await self._follow(url)
            except Failed:
                await together(self._attempts)
                raise
            # The slower addresses are part of the record too.
            await together(self._attempts)
            return response
        finally:
            for attempt in self._attempts:
                attempt.addErrback(lambda failure: failure.trap(CancelledError)).cancel()

    async def _follow(self, url: Url) -> Response:
        for _ in range(1 + MAX_REDIRECTS):
            headers, response = self._headers_for(url), Response(self._keep)
            with self._recorder.request("GET", url, headers, response, tor=self.through_tor) as entry:
                address, connection = await self._connect(url)
                if address:
                    entry["address"] = address
                try:
                    await self._recorder.exchange(connection, "GET", url, headers, response)
                finally:
                    connection.close()
                if response.location is None:
                    return response
                self._keep_cookies(url, response)
                try:
                    url = url.follow(response.location)
                except ValueError:
                    raise Failed(BAD_LOCATION) from None
        raise Failed(TOO_MANY_REDIRECTS)

    async def _connect(self, url: Url) -> tuple[str | None, Connection]:
        """Dial every address at once, and use the first that is ready."""
        if url.host not in self._addresses:
            self._addresses[url.host] = await self._recorder.lookup(url.host)
        addresses = [each for each in self._addresses[url.host] if self._allows(url.host, each)]
        if not (addresses := addresses[:MAX_ADDRESSES]):
            raise Failed(PRIVATE)
        ready: DeferredQueue[tuple[str, Connection] | None] = DeferredQueue()
        # The failure that came furthest says most, and then that of the address listed first.
        failures: list[tuple[bool, int, str]] = []
        chosen = False

        async def attempt(rank: int, address: str) -> None:
            nonlocal chosen
            endpoint, stream = join_host_port(address, url.port), None
            try:
                stream = await self._recorder.connect(address, url.port)
                tls = await self._recorder.handshake(stream, endpoint, url.host) if url.secure else None
            except Failed as failed:
                failures.append((stream is None, rank, failed.failure))
                if len(failures) == len(addresses):
                    ready.put(None)
            else:
                if not chosen:
                    chosen = True
                    # Later, so that the next hop does not start inside this coroutine.
                    self._recorder.context.reactor.callLater(0, ready.put, (endpoint, tls or stream))
                    return
            if stream is not None:
                stream.close()

        self._attempts += [Deferred.fromCoroutine(attempt(*each)) for each in enumerate(addresses)]
        if (winner := await ready.get()) is None:
            raise Failed(min(failures)[2])
        return winner

    def _allows(self, host: str, address: str) -> bool:
        if self._allowed is not None:
            return self._allowed(address)
        # Only the first host is the user's own choice.
        return self._recorder.may_read(host if host == self._named else "", address)

    def _headers_for(self, url: Url) -> list[tuple[bytes, bytes]]:
        headers = {"Host": url.authority, **self._headers}
        if len(self._cookies):
            request = Request(str(url))
            self._cookies.add_cookie_header(request)
            if cookie := request.get_header("Cookie"):
                headers["Cookie"] = cookie
        return [(name.encode(), value.encode("latin-1")) for name, value in headers.items()]

    def _keep_cookies(self, url: Url, response: Response) -> None:
        message = Message()
        for value in response.values(b"set-cookie")[:MAX_COOKIES]:
            if len(value) <= MAX_COOKIE_BYTES and not set(value) & set(b"\r\n\0"):
                message["Set-Cookie"] = value.decode("latin-1")
        reply: Any = SimpleNamespace(info=lambda: message)
        self._cookies.extract_cookies(reply, Request(str(url)))


class TorBrowser(Browser):
    """Fetches through a running tor, whose exit looks names up and refuses private addresses."""

    through_tor = True

    async def _connect(self, url: Url) -> tuple[str | None, Connection]:
        from txtorcon.socks import TorSocksEndpoint

        if parse_ip(url.host) and not self._allows(url.host, url.host):
            raise Failed(PRIVATE)
        context = self._recorder.context
        socks = local_endpoint(context.reactor, context.tor.socks)
        stream = await self._recorder.open(TorSocksEndpoint(socks, url.host, url.port), context.timeouts.body)
        if url.secure:
            return None, await self._recorder.handshake(stream, join_host_port(url.host, url.port), url.host)
        return None, stream
