"""Any number of Invariant servers on one port: the one at ``/ID`` answers with that id."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from socketserver import StreamRequestHandler, TCPServer
from threading import Thread


class _AnyId(StreamRequestHandler):
    def handle(self) -> None:
        with suppress(OSError, IndexError):
            server_id = self.rfile.readline().split(b"/")[1]
            while self.rfile.readline().strip():
                pass
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 64\r\n\r\n" + server_id)


class _Relay(TCPServer):
    request_queue_size = 512


@contextmanager
def id_relay() -> Iterator[str]:
    """Serves from a thread for the length of the block, and gives its URL."""
    with _Relay(("127.0.0.1", 0), _AnyId) as relay:
        Thread(target=relay.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{relay.server_address[1]}"
        finally:
            relay.shutdown()
