"""Shortcuts through Twisted's TCP transport and reactor, for many short exchanges."""

from typing import Any

from twisted.internet import main, tcp
from twisted.internet.interfaces import IListeningPort
from twisted.logger import Logger
from twisted.python.failure import Failure

_log = Logger()


class _EagerServer(tcp.Server):
    """Writes at once. Twisted's own waits for the reactor's next turn, at three system calls a reply."""

    # No other process keeps the socket, so closing it is enough.
    _shouldShutdown = False
    _burst = 0

    def write(self, data: bytes) -> None:
        # A large write is left to the reactor, whose pause then lets other connections have a turn.
        self._burst += len(data)
        if self._burst < self.bufferSize and self.connected and not (self.dataBuffer or self._tempDataLen):
            try:
                sent = self.socket.send(data)
            except OSError:
                # The reactor meets the same error, and handles it.
                sent = 0
            if sent == len(data):
                return
            data = data[sent:]
        super().write(data)

    def abortConnection(self) -> None:
        # Nothing written after this may go out, or a cut reply could look whole.
        self._burst = self.bufferSize
        super().abortConnection()

    def doRead(self) -> Any:
        self._burst = 0
        try:
            data = self.socket.recv(self.bufferSize)
        except BlockingIOError:
            return None
        except OSError:
            return main.CONNECTION_LOST
        return self.protocol.dataReceived(data) if data else main.CONNECTION_DONE

    def readConnectionLost(self, reason: Failure) -> None:
        # The end of input is a hang-up, so there is no need to ask whether the protocol half-closes.
        self.connectionLost(reason)

    def _getLogPrefix(self, applicationObject: object) -> str:
        return "HTTP"


def _dispatch_unlabelled(reactor: Any) -> None:
    """Twisted builds a log context for every event, which costs 7% of a request and names the peer."""
    poll, selectables, handle = reactor._poller.poll, reactor._selectables, reactor._doReadOrWrite

    def iterate(timeout: float | None) -> None:
        for descriptor, event in poll(timeout, 1024):
            if (selectable := selectables.get(descriptor)) is not None:
                try:
                    handle(selectable, descriptor, event)
                except Exception:
                    _log.failure("A connection did not close cleanly")

    reactor.doIteration = iterate


def write_eagerly(port: IListeningPort) -> None:
    if type(port) is tcp.Port:
        port.transport = _EagerServer
        if type(port.reactor).__name__ == "EPollReactor":
            _dispatch_unlabelled(port.reactor)
