"""The web_connectivity control: it measures a URL from here, for a probe to compare with."""

from collections.abc import Mapping
from contextlib import suppress

from twisted.internet.defer import Deferred

from daemonkit.addresses import join_host_port, parse_ip, split_host_port
from daemonkit.errors import HttpError, quoted
from ooniprobe_ctl.nettests import Context, Failed, Recorder, Timeouts, Url
from ooniprobe_ctl.nettests.net import failures
from ooniprobe_ctl.nettests.net.browser import MAX_ADDRESSES, Browser
from ooniprobe_ctl.nettests.net.urls import is_private
from ooniprobe_ctl.nettests.web_connectivity import messages
from ooniprobe_ctl.nettests.web_connectivity.comparison import title_of

# All within the time that a probe waits for its control.
TIMEOUTS = Timeouts(lookup=4, connect=10, handshake=10, silence=10, body=15, measurement=25)
DRAIN_SECONDS = 5
MAX_MEASUREMENTS = 256
MAX_ENDPOINTS = 64
MAX_HEADER_LENGTH = 1024
TITLE_WITHIN_BYTES = 512 * 1024

_FORWARDED_HEADERS = ("Accept", "Accept-Language", "User-Agent")
_OLDER_NAMES = {failures.REFUSED: "connection_refused_error", failures.TIMEOUT: failures.TIMEOUT}


class Control:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.running: set[Deferred[messages.ControlReply]] = set()

    def drain(self) -> None:
        """At shutdown, end what takes too long, so that each probe still gets an answer."""

        def cancel_all() -> None:
            for measuring in list(self.running):
                measuring.cancel()

        self.context.reactor.callLater(DRAIN_SECONDS, cancel_all)

    async def measure(self, request: messages.ControlRequest) -> messages.ControlReply:
        """Raises HttpError for a malformed request, or when it is too busy."""
        try:
            url = Url.parse(request.http_request)
            endpoints = [_endpoint(each) for each in (request.tcp_connect or [])[:MAX_ENDPOINTS]]
            headers = _forwarded(request.http_request_headers or {})
        except ValueError as error:
            raise HttpError(400, str(error)) from None
        if len(self.running) >= MAX_MEASUREMENTS:
            raise _busy()
        with Recorder(self.context) as recorder:
            measuring = Deferred.fromCoroutine(self._measure(recorder, url, endpoints, headers))
            self.running.add(measuring)
            try:
                reply = await measuring
            finally:
                self.running.remove(measuring)
        # A probe would take our own lack of sockets for the site being down.
        if failures.EXHAUSTED in recorder.failures():
            raise _busy()
        return reply

    def _allowed(self, address: str) -> bool:
        return self.context.allow_private or not is_private(address)

    async def _measure(
        self, recorder: Recorder, url: Url, endpoints: list[tuple[str, int]], headers: Mapping[str, str]
    ) -> messages.ControlReply:
        lookup = messages.Lookup(addrs=[])
        try:
            addresses = await recorder.lookup(url.host)
        except Failed as failed:
            addresses, lookup.failure = [], _lookup_failure(failed.failure)
        if not parse_ip(url.host):
            lookup.addrs = addresses
        # Fetching the page dials the URL's own addresses. Any other port would make this a port scanner.
        ports = (url.port, 443) if url.port == 80 else (url.port,)
        others = [
            (address, port)
            for address, port in dict.fromkeys(endpoints)
            if port in ports and self._allowed(address)
            if not (port == url.port and address in addresses[:MAX_ADDRESSES])
        ]
        page = messages.Page("dns_lookup_error")
        fetching = [self._fetch(recorder, url, addresses, headers, page)] if addresses else []
        await failures.together([*fetching, *(_dial(recorder, url, *each) for each in others)])

        theirs = [address for address, _ in endpoints]
        reply = messages.ControlReply(lookup, page, *_first_hop(recorder, url, {*theirs, *addresses}))
        valid = {split_host_port(each)[0] for each, tls in (reply.tls_handshake or {}).items() if tls.status}
        reply.ip_info = {
            address: messages.AddressInfo(
                self.context.asn_of(address) or 0,
                messages.FROM_PROBE * (address in theirs)
                + messages.FROM_CONTROL * (address in (lookup.addrs or ()))
                + messages.BOGON * is_private(address)
                + messages.VALID_FOR_DOMAIN * (address in valid),
            )
            for address in [*theirs, *addresses]
        }
        return reply

    async def _fetch(
        self,
        recorder: Recorder,
        url: Url,
        addresses: list[str],
        headers: Mapping[str, str],
        page: messages.Page,
    ) -> None:
        browser = Browser(recorder, allowed=self._allowed, headers=headers, keep=TITLE_WITHIN_BYTES)
        try:
            response = await browser.get(url, addresses)
        except Failed as failed:
            if failed.failure == failures.PRIVATE or not failed.failure.startswith("dns_"):
                page.failure = _OLDER_NAMES.get(failed.failure, "unknown_error")
            return
        page.failure, page.status_code, page.body_length = None, response.code, response.length
        page.title = title_of(bytes(response.body))
        # Go's client hides Transfer-Encoding, so a Go probe would find it on our side alone.
        page.headers = {
            name.decode("latin-1").title(): value.decode("utf-8", "replace")
            for name, value in reversed(response.headers)
            if name.lower() != b"transfer-encoding"
        }


def _busy() -> HttpError:
    return HttpError(503, "too many measurements are running", {b"retry-after": b"1"})


async def _dial(recorder: Recorder, url: Url, address: str, port: int) -> None:
    with suppress(Failed):
        stream = await recorder.connect(address, port)
        if port == 443 or url.secure:
            await recorder.handshake(stream, join_host_port(address, port), url.host)


def _first_hop(
    recorder: Recorder, url: Url, addresses: set[str]
) -> tuple[dict[str, messages.Connect], dict[str, messages.Handshake]]:
    """The first connect to each endpoint of the URL's own host, and the first handshake there."""
    connects = {
        join_host_port(each["ip"], each["port"]): messages.Connect(
            each["status"]["success"],
            each["status"]["failure"] and _OLDER_NAMES.get(each["status"]["failure"], "connect_error"),
        )
        for each in reversed(recorder.tcp_connect)
        if each["ip"] in addresses
    }
    handshakes = {
        each["address"]: messages.Handshake(not each["failure"], each["failure"], url.host)
        for each in reversed(recorder.tls_handshakes)
        if each["server_name"] == url.host
    }
    return connects, handshakes


def _lookup_failure(failure: str) -> str | None:
    if failure == failures.NO_ANSWER:
        return None
    return "dns_name_error" if failure == failures.NXDOMAIN else "dns_server_failure"


def _endpoint(text: str) -> tuple[str, int]:
    with suppress(ValueError):
        host, port = split_host_port(text)
        if address := parse_ip(host):
            return str(address), port
    raise ValueError(f"tcp_connect holds {quoted(text)}, which is not IP:PORT")


def _forwarded(given: Mapping[str, list[str]]) -> dict[str, str]:
    headers = {name.title(): ", ".join(values) for name, values in given.items() if values}
    headers = {name: headers[name] for name in _FORWARDED_HEADERS if name in headers}
    for name, value in headers.items():
        if len(value) > MAX_HEADER_LENGTH or not (value.isascii() and value.isprintable()):
            raise ValueError(
                f"the header {name} must be up to {MAX_HEADER_LENGTH:,} printable ASCII characters"
            )
    return headers
