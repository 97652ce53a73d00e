"""The steps of a measurement, each written down in OONI's data format as it is taken."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from daemonkit.addresses import join_host_port, parse_ip
from daemonkit.dialing import is_onion
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.net import archival, dns
from ooniprobe_ctl.nettests.net.failures import NO_ANSWER, PRIVATE, Failed, together, within
from ooniprobe_ctl.nettests.net.http import KEPT_BODY_BYTES, Connection, Response, format_request
from ooniprobe_ctl.nettests.net.stream import Stream, open_stream, tcp_endpoint
from ooniprobe_ctl.nettests.net.tls import TlsStream
from ooniprobe_ctl.nettests.net.urls import Url, is_private

# It answers with the address of the resolver that asks.
WHOAMI = "whoami.v4.powerdns.org"

Entry = dict[str, Any]


class Recorder:
    """Every step raises `Failed` after recording it. All of them share one deadline, in ``seconds``.

    Use it in a ``with`` block, which closes the connections that it opened.
    """

    def __init__(self, context: Context, seconds: float | None = None) -> None:
        self.context = context
        self.queries: list[Entry] = []
        self.tcp_connect: list[Entry] = []
        self.tls_handshakes: list[Entry] = []
        self.requests: list[Entry] = []
        self._reactor, self._timeouts = context.reactor, context.timeouts
        self._start: float = self._reactor.seconds()
        self._seconds = seconds or context.timeouts.measurement
        self._streams: list[Stream] = []

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, *exception: object) -> None:
        for stream in self._streams:
            stream.close()

    def elapsed(self) -> float:
        now: float = self._reactor.seconds()
        return round(now - self._start, 6)

    def time_left(self, at_most: float = math.inf) -> float:
        return min(at_most, self._seconds - self.elapsed())

    def lists(self) -> dict[str, list[Entry]]:
        """The four lists, by their names in ``test_keys``."""
        return {
            name: getattr(self, name) for name in ("queries", "tcp_connect", "tls_handshakes", "requests")
        }

    def failures(self) -> set[str]:
        """Those of all the steps so far."""
        entries = [entry.get("status", entry) for entries in self.lists().values() for entry in entries]
        return {entry["failure"] for entry in entries if entry["failure"]}

    @contextmanager
    def _step(self, entries: list[Entry], entry: Entry, outcome: Entry | None = None) -> Iterator[Entry]:
        outcome = entry if outcome is None else outcome
        entries.append(entry)
        entry["t0"], outcome["failure"] = self.elapsed(), None
        try:
            yield entry
        except Failed as failed:
            outcome["failure"] = failed.failure
            raise
        finally:
            entry["t"] = self.elapsed()

    async def lookup(self, host: str) -> list[str]:
        """A host's addresses, IPv4 first, by the context's resolver. An IP address stands for itself."""
        if parse_ip(host):
            return [host]
        if self.context.resolver is None:
            found = dns.addresses_in(await self.query(host, "ANY", None))
            return sorted(found, key=lambda address: ":" in address)
        failures: dict[str, Failed] = {}

        async def ask(kind: str) -> list[str]:
            try:
                return dns.addresses_in(await self.query(host, kind, self.context.resolver))
            except Failed as failed:
                failures[kind] = failed
                return []

        ipv4, ipv6 = await together([ask("A"), ask("AAAA")])
        if not (ipv4 or ipv6):
            raise failures["A"]
        return list(dict.fromkeys(ipv4 + ipv6))

    async def query(self, name: str, kind: str, server: tuple[str, int] | None) -> list[dns.Answer]:
        """Ask ``server`` for A, AAAA or PTR records. None means ``getaddrinfo``, whatever the kind."""
        entry: Entry = {
            "hostname": name,
            "query_type": kind,
            "engine": "udp" if server else "getaddrinfo",
            "resolver_address": join_host_port(*server) if server else "",
            "answers": [],
        }
        with self._step(self.queries, entry):
            if is_onion(name):
                raise Failed("unknown_failure: an onion address is never looked up in DNS")
            seconds = self.time_left(self._timeouts.lookup)
            answers: list[dns.Answer] = await within(self._reactor, seconds, self._ask(name, kind, server))
            entry["answers"] = answers
            if all(answer["answer_type"] == "CNAME" for answer in answers):
                raise Failed(NO_ANSWER)
            for answer in answers:
                if asn := next(map(self.context.asn_of, dns.addresses_in([answer])), None):
                    answer["asn"] = asn
            return answers

    async def _ask(self, name: str, kind: str, server: tuple[str, int] | None) -> list[dns.Answer]:
        if server is None:
            return await dns.ask_system(self._reactor, name)
        return await dns.ask_server(self._reactor, await dns.locate(self._reactor, server), name, kind)

    async def connect(self, address: str, port: int) -> Stream:
        """Connect to an IP address."""
        status: Entry = {"success": False}
        with self._step(self.tcp_connect, {"ip": address, "port": port, "status": status}, status):
            stream = await self.open(tcp_endpoint(self._reactor, address, port), self._timeouts.connect)
            status["success"] = True
            return stream

    async def open(self, endpoint: Any, seconds: float) -> Stream:
        """Connect to any Twisted endpoint, and record nothing."""
        stream = await within(self._reactor, self.time_left(seconds), open_stream(endpoint))
        self._streams.append(stream)
        return stream

    def may_read(self, host: str, address: str) -> bool:
        """Whether what ``host`` sends from ``address`` may be recorded, for a host that the user named."""
        if self.context.allow_private or host == address:
            return True
        return not is_private(address) and address != self.context.probe_ip

    async def reach(self, host: str, port: int, *, to_read: bool = True) -> tuple[str, Stream]:
        """Look a host up, and try its addresses in turn. Returns the one that answered, and its stream.

        If what it sends is ``to_read``, a name's private addresses are left alone.
        """
        addresses = [each for each in await self.lookup(host) if not to_read or self.may_read(host, each)]
        failures = [] if addresses else [Failed(PRIVATE)]
        for address in addresses:
            try:
                return address, await self.connect(address, port)
            except Failed as failed:
                failures.append(failed)
        raise failures[0]

    async def handshake(self, stream: Stream, address: str, server_name: str) -> TlsStream:
        """Start TLS on a stream to ``address``, which is ``IP:PORT``, and check the certificate."""
        tls = TlsStream(stream, self.context.trust, server_name)
        entry = {"network": "tcp", "address": address, "server_name": server_name, "no_tls_verify": False}
        with self._step(self.tls_handshakes, entry):
            try:
                await within(self._reactor, self.time_left(self._timeouts.handshake), tls.handshake())
            finally:
                entry.update(tls.description())
        return tls

    @contextmanager
    def request(
        self, method: str, url: Url, headers: archival.RawHeaders, response: Response, *, tor: bool = False
    ) -> Iterator[Entry]:
        """Record a request, and ``response`` as it stands when the block ends."""
        request = {
            "method": method,
            "url": str(url),
            **archival.message(headers),
            "tor": {"is_tor": tor, "exit_ip": None, "exit_name": None},
        }
        entry: Entry = {"request": request}
        try:
            with self._step([], entry):
                yield entry
        finally:
            kept = bytes(response.body[:KEPT_BODY_BYTES])
            truncated = response.truncated or len(kept) < response.length
            entry["response"] = {
                "code": response.code,
                **archival.message(response.headers if response.code else [], kept, truncated),
                "x_body_length": response.length,
            }
            self.requests.insert(0, entry)

    async def exchange(
        self, connection: Connection, method: str, url: Url, headers: archival.RawHeaders, response: Response
    ) -> None:
        """Send a request and fill ``response`` in. `request` records it."""
        connection.write(format_request(method, url.target, headers))
        end = self.elapsed() + self.time_left(self._timeouts.body)
        await response.read_from(
            connection, self._reactor, self._timeouts.silence, lambda: end - self.elapsed()
        )


async def find_resolver_ip(context: Context) -> str | None:
    """The address from which the probe's resolver asks the rest of the world."""
    with suppress(Failed):
        return (await Recorder(context).lookup(WHOAMI))[0]
    return None
