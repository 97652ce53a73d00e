"""The DNS helper, which passes the questions of allowed clients on to a recursive resolver."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import MessageLengthError
from twisted.internet.protocol import DatagramProtocol
from twisted.names import dns
from twisted.protocols.basic import Int16StringReceiver

from daemonkit.dialing import is_onion
from ooniprobe_ctl.helpers.raw import BoundedProtocol
from ooniprobe_ctl.nettests.net.dns import decode, exchange_tcp, exchange_udp, locate
from ooniprobe_ctl.nettests.net.failures import Failed, within

UPSTREAM_SECONDS = 4
MAX_QUESTIONS = 512
MAX_QUESTION_BYTES = 1232

_BULK_TYPES = (dns.AXFR, dns.IXFR, dns.ALL_RECORDS)


class Forwarder:
    def __init__(
        self,
        reactor: Any,
        upstream: tuple[str, int],
        allowed: Callable[[str], bool],
        on_forward: Callable[[], object] = lambda: None,
    ) -> None:
        self._reactor, self._upstream, self._allowed = reactor, upstream, allowed
        self._on_forward = on_forward
        self.running = 0

    async def answer(self, packet: bytes, client: str, *, over_tcp: bool) -> bytes | None:
        """The reply to send, if any. A refusal is no larger than its question, so it amplifies nothing."""
        question = decode(packet) if len(packet) <= MAX_QUESTION_BYTES else None
        if question is None or question.answer or len(question.queries) != 1:
            return None
        query = question.queries[0]
        if not self._allowed(client) or question.opCode != dns.OP_QUERY or query.type in _BULK_TYPES:
            return _error(question, dns.EREFUSED)
        if is_onion(query.name.name.decode("latin-1")):
            return _error(question, dns.ENAME)
        if self.running >= MAX_QUESTIONS:
            return _error(question, dns.ESERVER)
        self._on_forward()
        self.running += 1
        try:
            return await within(self._reactor, UPSTREAM_SECONDS, self._forward(packet, over_tcp))
        except Failed:
            return _error(question, dns.ESERVER)
        finally:
            self.running -= 1

    async def _forward(self, packet: bytes, over_tcp: bool) -> bytes:
        upstream = await locate(self._reactor, self._upstream)
        if over_tcp:
            return await exchange_tcp(self._reactor, upstream, packet)
        # The client chose its id, and perhaps badly.
        own_id = secrets.token_bytes(2)
        reply = await exchange_udp(
            self._reactor, upstream, own_id + packet[2:], lambda data: data[:2] == own_id
        )
        return packet[:2] + reply[2:]


def _error(question: Any, code: int) -> bytes | None:
    reply = dns.Message(question.id, answer=1, opCode=question.opCode, recDes=question.recDes, rCode=code)
    reply.recAv, reply.queries = int(code != dns.EREFUSED), question.queries
    try:
        return bytes(reply.toStr())
    except (ValueError, TypeError):
        return None


class DnsOverUdp(DatagramProtocol):
    noisy = False
    transport: Any

    def __init__(self, forwarder: Forwarder) -> None:
        self._forwarder = forwarder

    def datagramReceived(self, datagram: bytes, addr: Any) -> None:
        def send(reply: bytes | None) -> None:
            if reply and self.transport:
                with suppress(OSError, MessageLengthError):
                    self.transport.write(reply, addr[:2])

        Deferred.fromCoroutine(self._forwarder.answer(datagram, addr[0], over_tcp=False)).addCallback(send)


class DnsOverTcp(BoundedProtocol, Int16StringReceiver):
    MAX_LENGTH = MAX_QUESTION_BYTES

    def __init__(self, forwarder: Forwarder) -> None:
        self._forwarder = forwarder

    def connectionMade(self) -> None:
        super().connectionMade()
        self.transport.registerProducer(self.transport, True)

    def stringReceived(self, string: bytes) -> None:
        def send(reply: bytes | None) -> None:
            if reply:
                self.sendString(reply)
            else:
                self.transport.abortConnection()

        Deferred.fromCoroutine(self._forwarder.answer(string, self.peer, over_tcp=True)).addCallback(send)
