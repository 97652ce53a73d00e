"""A TCP transport that writes at once."""

from typing import Any

from twisted.internet import tcp
from twisted.internet.interfaces import IListeningPort


class _EagerServer(tcp.Server):
    """Twisted's own waits for the reactor's next turn, which costs three system calls for each reply."""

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
        return super().doRead()


def write_eagerly(port: IListeningPort) -> None:
    if type(port) is tcp.Port:
        port.transport = _EagerServer
