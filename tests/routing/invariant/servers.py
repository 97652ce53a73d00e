"""Real Invariant servers, in threads of the test's process."""

import secrets
import socket
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from threading import Event, Thread

from daemonkit.addresses import join_host_port


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.paths.append(self.path)
        server.responsive.wait(60)
        # A path that starts with an id stands for a server of that id behind a relay.
        body = (self.path.split("/")[1] if self.path != "/id/" else server.id).encode()
        with suppress(OSError):
            self.wfile.write(server.reply or b"HTTP/1.1 200 OK\r\nContent-Length: 64\r\n\r\n" + body)


class Server(ThreadingTCPServer):
    """Set ``id`` to change it, clear ``responsive`` to stall, or set ``reply`` to send other bytes."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, server_id=None, host="127.0.0.1", port=0):
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.id = server_id or secrets.token_hex(32)
        self.url = f"http://{join_host_port(host, self.server_address[1])}"
        self.paths, self.reply, self.responsive = [], None, Event()
        self.responsive.set()
        Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def die(self):
        self.responsive.set()
        self.shutdown()
        self.server_close()


def register(broker, server, headers=None, **fields):
    body = {"id": server.id, "url": server.url, **fields}
    return broker.request("POST", "/broker/register/", body, headers)


def locate(broker, server_id):
    return broker.request("GET", f"/broker/location/{server_id}")
