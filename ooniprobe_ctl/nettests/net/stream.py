"""A TCP connection that a coroutine reads from."""

from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.endpoints import TCP4ClientEndpoint, TCP6ClientEndpoint
from twisted.internet.error import ConnectingCancelledError
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.internet.protocol import Factory, Protocol
from twisted.python.failure import Failure

from ooniprobe_ctl.nettests.net.failures import EOF, Failed, classify

MAX_UNREAD_BYTES = 2**20


class Stream(Protocol):
    transport: Any

    def __init__(self) -> None:
        self._unread = bytearray()
        self._reader: Deferred[None] | None = None
        self._ending: str | None = None

    async def read(self) -> bytes:
        """Some bytes. Once there are no more, it raises Failed with the way the connection ended."""
        while not self._unread:
            if self._ending:
                raise Failed(self._ending)
            self._reader = Deferred()
            try:
                await self._reader
            finally:
                self._reader = None
        data = bytes(self._unread)
        self._unread.clear()
        return data

    def write(self, data: bytes) -> None:
        self.transport.write(data)

    def close(self) -> None:
        if not self._ending:
            self._ending = EOF
            # Unlike a polite close, this cannot be held open by a peer that does not read.
            self.transport.abortConnection()

    def dataReceived(self, data: bytes) -> None:
        self._unread += data
        if len(self._unread) > MAX_UNREAD_BYTES:
            self.close()
        self._wake()

    def connectionLost(self, reason: Failure | None = None) -> None:
        self._ending = self._ending or (classify(reason.value) if reason and reason.value else EOF)
        self._wake()

    def _wake(self) -> None:
        if self._reader is not None:
            self._reader.callback(None)


class _Factory(Factory):
    protocol = Stream
    noisy = False


def tcp_endpoint(reactor: Any, address: str, port: int) -> IStreamClientEndpoint:
    """For an IP address. It has no timeout of its own."""
    kind: Any = TCP6ClientEndpoint if ":" in address else TCP4ClientEndpoint
    endpoint: IStreamClientEndpoint = kind(reactor, address, port, timeout=None)
    return endpoint


async def open_stream(endpoint: IStreamClientEndpoint) -> Stream:
    try:
        stream: Any = await endpoint.connect(_Factory())
    except (CancelledError, ConnectingCancelledError):
        raise CancelledError from None
    except Exception as error:
        raise Failed(classify(error)) from error
    return stream  # type: ignore[no-any-return]
