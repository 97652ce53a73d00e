"""Lookups by the system's resolver, or by a DNS server that is asked directly."""

import os
import re
import secrets
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReadDescriptor
from twisted.names import dns
from twisted.python.failure import Failure
from zope.interface import implementer

from daemonkit.addresses import parse_ip
from ooniprobe_ctl.nettests.net.failures import (
    EXHAUSTED,
    INTERRUPTED,
    NO_ANSWER,
    NXDOMAIN,
    Failed,
    classify,
)
from ooniprobe_ctl.nettests.net.stream import open_stream, tcp_endpoint

RESEND_SECONDS = 1.5
MAX_ANSWERS = 64
MISBEHAVING = "dns_server_misbehaving"

Answer = dict[str, Any]

_TYPES = {"A": dns.A, "AAAA": dns.AAAA, "PTR": dns.PTR}
_BY_RCODE = {dns.ENAME: NXDOMAIN, dns.ESERVER: "dns_servfail_error", dns.EREFUSED: "dns_refused_error"}
_BY_GAI_CODE = {
    socket.EAI_NONAME: NXDOMAIN,
    getattr(socket, "EAI_NODATA", None): NO_ANSWER,
    getattr(socket, "EAI_ADDRFAMILY", None): NO_ANSWER,
    socket.EAI_AGAIN: "dns_temporary_failure",
    socket.EAI_MEMORY: EXHAUSTED,
}


def system_server(path: Path = Path("/etc/resolv.conf")) -> tuple[str, int]:
    """The first ``nameserver``, or loopback as in the C library."""
    with suppress(OSError):
        for found in re.findall(r"^\s*nameserver\s+(\S+)", path.read_text(errors="replace"), re.MULTILINE):
            if address := parse_ip(found):
                return str(address), 53
    return "127.0.0.1", 53


def addresses_in(answers: list[Answer] | None) -> list[str]:
    return [found for each in answers or () if (found := each.get("ipv4") or each.get("ipv6"))]


def _address_answer(address: str, ttl: int | None) -> Answer:
    kind, key = ("AAAA", "ipv6") if ":" in address else ("A", "ipv4")
    return {"answer_type": kind, key: address, "ttl": ttl}


def ask_system(reactor: Any, host: str) -> Deferred[list[Answer]]:
    """``getaddrinfo`` cannot be interrupted. A thread of its own keeps a slow call from holding up
    the reactor's pool, or the process's exit."""
    # A cancelled Deferred with no canceller ignores the result that comes later.
    outcome: Deferred[list[Answer]] = Deferred()

    def look_up() -> None:
        try:
            found = socket.getaddrinfo(host.encode(), None, type=socket.SOCK_STREAM)
        except socket.gaierror as error:
            reactor.callFromThread(outcome.errback, Failed(_BY_GAI_CODE.get(error.errno, MISBEHAVING)))
        except OSError as error:
            reactor.callFromThread(outcome.errback, Failed(classify(error)))
        else:
            addresses = list(dict.fromkeys(str(each[4][0]) for each in found))[:MAX_ANSWERS]
            reactor.callFromThread(outcome.callback, [_address_answer(each, None) for each in addresses])

    try:
        Thread(target=look_up, name="getaddrinfo", daemon=True).start()
    except RuntimeError:
        outcome.errback(Failed(EXHAUSTED))
    return outcome


async def locate(reactor: Any, server: tuple[str, int]) -> tuple[str, int]:
    """A DNS server's IP address and port, even if it was given by name."""
    host, port = server
    if not parse_ip(host):
        host = min(addresses_in(await ask_system(reactor, host)), key=lambda address: ":" in address)
    return host, port


async def ask_server(reactor: Any, server: tuple[str, int], name: str, kind: str) -> list[Answer]:
    """The answers to one question, aliases included. It has no deadline of its own."""
    question = dns.Message(secrets.randbits(16), recDes=1)
    question.addQuery(name.rstrip(".").encode(), _TYPES[kind])
    packet = await exchange_udp(reactor, server, question.toStr(), lambda data: _replies(data, question))
    if (reply := decode(packet)) and reply.trunc:
        reply = decode(await exchange_tcp(reactor, server, question.toStr()))
    if reply is None or reply.rCode:
        raise Failed(_BY_RCODE.get(reply.rCode, MISBEHAVING) if reply else MISBEHAVING)
    answers = (_answer(record) for record in reply.answers[:MAX_ANSWERS])
    return [each for each in answers if each and each["answer_type"] in (kind, "CNAME")]


def decode(packet: bytes) -> Any:
    """A `dns.Message`, or None."""
    message = dns.Message()
    try:
        message.fromStr(packet)
    except Exception:
        # Twisted's decoder raises whatever a malformed record happens to cause.
        return None
    return message


def _replies(packet: bytes, question: dns.Message) -> bool:
    reply = decode(packet)
    # Some servers leave the question out of an error.
    return bool(
        reply and reply.answer and reply.id == question.id and reply.queries in ([], question.queries)
    )


def _answer(record: dns.RRHeader) -> Answer | None:
    payload: Any = record.payload
    if isinstance(payload, dns.Record_A):
        return _address_answer(payload.dottedQuad(), record.ttl)
    if isinstance(payload, dns.Record_AAAA):
        return _address_answer(socket.inet_ntop(socket.AF_INET6, payload.address), record.ttl)
    if isinstance(payload, dns.Record_CNAME | dns.Record_PTR) and payload.name:
        hostname = payload.name.name.decode("ascii", "replace")
        return {"answer_type": dns.QUERY_TYPES[record.type], "hostname": hostname, "ttl": record.ttl}
    return None


@implementer(IReadDescriptor)
class _Exchange:
    """A bare socket in the reactor, since Twisted's UDP port logs its opening and its closing."""

    def __init__(self, reactor: Any, udp: socket.socket, accept: Callable[[bytes], bool]) -> None:
        self._reactor, self._socket, self._accept = reactor, udp, accept
        self._reply: Deferred[bytes] = Deferred()

    async def run(self, packet: bytes) -> bytes:
        self._reactor.addReader(self)
        self._send(packet)
        try:
            return await self._reply
        finally:
            self._timer.cancel()
            self._reactor.removeReader(self)

    def _send(self, packet: bytes) -> None:
        self._timer = self._reactor.callLater(RESEND_SECONDS, self._send, packet)
        self._attempt(lambda: self._socket.send(packet))

    def doRead(self) -> None:
        if (datagram := self._attempt(lambda: self._socket.recv(65535))) and self._accept(datagram):
            self._reply.callback(datagram)

    def _attempt(self, operation: Callable[[], Any]) -> Any:
        try:
            return operation()
        except BlockingIOError:
            return None
        except OSError as error:
            return self._reply.errback(error)

    def connectionLost(self, reason: Failure) -> None:
        # The reactor reports an ICMP error in this way.
        if not self._reply.called:
            code = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            self._reply.errback(OSError(code, os.strerror(code)) if code else Failed(INTERRUPTED))

    def fileno(self) -> int:
        return self._socket.fileno()

    def logPrefix(self) -> str:
        return "dns"


async def exchange_udp(
    reactor: Any, server: tuple[str, int], packet: bytes, accept: Callable[[bytes], bool]
) -> bytes:
    """Send ``packet`` from a fresh port, again and again, until a datagram comes that ``accept`` takes."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in server[0] else socket.AF_INET, socket.SOCK_DGRAM) as udp:
            udp.setblocking(False)
            udp.connect(server)
            return await _Exchange(reactor, udp, accept).run(packet)
    except OSError as error:
        raise Failed(classify(error)) from None


async def exchange_tcp(reactor: Any, server: tuple[str, int], packet: bytes) -> bytes:
    stream = await open_stream(tcp_endpoint(reactor, *server))
    try:
        stream.write(struct.pack("!H", len(packet)) + packet)
        data = b""
        while len(data) < 2 + (length := int.from_bytes(data[:2])):
            data += await stream.read()
        return data[2 : 2 + length]
    finally:
        stream.close()
