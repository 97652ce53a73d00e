"""TCP and DNS servers in threads. What a TCP server does is a function of a `Visit`."""

import socket
import struct
from contextlib import suppress
from threading import Thread

from twisted.names import dns

from daemonkit.addresses import join_host_port

TEXT = b"<p>Rain is expected in the north, and the ferry runs as usual.</p>\n"
NEWS = b"<html><head><title>The Daily Example</title></head><body>" + TEXT * 30 + b"</body></html>"
DENIAL = b"<html><title>Access Denied</title>This site is not available here.</html>"


def _family(host):
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def _in_background(work, *arguments):
    Thread(target=work, args=arguments, daemon=True).start()


class Visit:
    def __init__(self, connection, peer):
        self.socket, self.peer = connection, peer
        self.head = b""

    def peek(self):
        """What a box on the path sees first: a request, or a ClientHello."""
        return self.socket.recv(65536, socket.MSG_PEEK)

    def read_request(self):
        """Returns the path."""
        while b"\r\n\r\n" not in self.head:
            self.head += self.socket.recv(65536) or _hung_up()
        return self.head.split()[1].decode()

    def send(self, data):
        self.socket.sendall(data)

    def start_reply(self, status=200, headers=()):
        lines = [f"HTTP/1.1 {status} Status", "Content-Type: text/html", "Connection: close", *headers]
        self.read_request()
        self.send("\r\n".join([*lines, "", ""]).encode())

    def reply(self, body, status=200, headers=()):
        self.start_reply(status, [f"Content-Length: {len(body)}", *headers])
        self.send(body)


def _hung_up():
    raise ConnectionError


def news(visit):
    visit.reply(NEWS, headers=["Server: press", "X-Edition: morning"])


def block_page(visit):
    visit.reply(DENIAL, headers=["Server: filter"])


def redirect(location):
    return lambda visit: visit.reply(b"", 302, [f"Location: {location}"])


def reset(visit):
    visit.peek()
    visit.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def close(visit):
    visit.socket.shutdown(socket.SHUT_WR)
    stall(visit)


def stall(visit):
    while visit.socket.recv(65536):
        pass


def secured(context, behaviour):
    def serve(visit):
        visit.socket = context.wrap_socket(visit.socket, server_side=True)
        behaviour(visit)

    return serve


def relay(address, rewrite=bytes):
    """A proxy, which passes what the client sends through ``rewrite``."""

    def pump(source, sink, change):
        with suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(change(data))
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def serve(visit):
        with socket.create_connection(address) as onward:
            _in_background(pump, onward, visit.socket, bytes)
            pump(visit.socket, onward, rewrite)

    return serve


class TcpServer:
    def __init__(self, behaviour, host="127.0.0.1", port=0):
        self._behaviour = behaviour
        self._listener = socket.create_server((host, port), family=_family(host))
        self.port = self._listener.getsockname()[1]
        self.address = join_host_port(host, self.port)
        self.url = f"http://{self.address}/"
        self.visits, self.ended = [], []
        _in_background(self._accept)

    def _accept(self):
        with suppress(OSError):
            while True:
                connection, peer = self._listener.accept()
                self.visits.append(Visit(connection, peer[0]))
                _in_background(self._serve, self.visits[-1])

    def _serve(self, visit):
        with suppress(OSError):
            self._behaviour(visit)
        visit.socket.close()
        self.ended.append(visit)

    def close(self):
        for each in (self._listener, *(visit.socket for visit in self.visits)):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class DnsServer:
    """``zone`` maps a name to addresses and aliases, to an error code, or to None for silence.

    A list of more than 20 is served only over TCP.
    """

    def __init__(self, zone, host="127.0.0.1", port=0):
        self.zone, self.asked = zone, []
        self._tcp = TcpServer(self._serve_tcp, host, port)
        self.endpoint, self.address = (host, self._tcp.port), self._tcp.address
        self._udp = socket.socket(_family(host), socket.SOCK_DGRAM)
        self._udp.bind(self.endpoint)
        _in_background(self._serve_udp)

    def _serve_udp(self):
        with suppress(OSError):
            while (received := self._udp.recvfrom(4096))[1]:
                if reply := self._answer(received[0], limit=20):
                    self._udp.sendto(reply, received[1])

    def _serve_tcp(self, visit):
        if reply := self._answer(visit.socket.recv(4096)[2:], limit=1000):
            visit.send(struct.pack("!H", len(reply)) + reply)

    def _answer(self, packet, limit):
        question = dns.Message()
        question.fromStr(packet)
        query = question.queries[0]
        self.asked.append(query.name.name.decode())
        if (known := self.zone.get(self.asked[-1].lower(), dns.ENAME)) is None:
            return None
        reply = dns.Message(question.id, answer=1, recDes=1, recAv=1, maxSize=0)
        reply.queries = question.queries
        if isinstance(known, int):
            reply.rCode = known
        elif len(known) > limit:
            reply.trunc = 1
        else:
            records = [_record(each, query.type) for each in known]
            reply.answers = [
                dns.RRHeader(query.name.name, record.TYPE, ttl=60, payload=record)
                for record in records
                if record.TYPE in (query.type, dns.CNAME)
            ]
        return reply.toStr()

    def close(self):
        self._tcp.close()
        with suppress(OSError):
            self._udp.shutdown(socket.SHUT_RDWR)
        self._udp.close()


def _record(value, asked_type):
    if ":" in value:
        return dns.Record_AAAA(value)
    if value[-1].isdigit():
        return dns.Record_A(value)
    return dns.Record_PTR(value) if asked_type == dns.PTR else dns.Record_CNAME(value)
