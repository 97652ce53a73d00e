"""Made-up provider records, and a small HTTP client that asks for them."""

import re
import socket
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from msgspec import json

from benchmarks.harness import Server
from routing.ipfs import PeerKey, announcements, multibase
from routing.ipfs.announcements import DEFAULT_TTL_MS, Announcement
from routing.ipfs.identifiers import RAW, binary_cid, sha256_multihash
from routing.ipfs.multiaddr import Reach
from routing.ipfs.records import signed_record
from routing.ipfs.seeding import seed

KEYS_PER_PEER = 100
CONNECTIONS = 32
ADDRESSES = ["/ip4/192.0.2.1/tcp/4001", "/ip4/192.0.2.1/udp/4001/quic-v1", "/ip6/2001:db8::1/tcp/4001"]

_CONTENT_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)


def now() -> int:
    return int(time.time() * 1000)


def key(number: int) -> bytes:
    return sha256_multihash(number.to_bytes(8))


def cid(number: int) -> str:
    return multibase.to_base32(binary_cid(RAW, key(number)))


def announcement(first: int, expires: int) -> Announcement:
    """One peer's announcement of the keys from ``first`` on."""
    record = signed_record(sha256_multihash(b"peer %d" % first), ADDRESSES, {}, Reach.PRIVATE)
    keys = [key(number) for number in range(first, first + KEYS_PER_PEER)]
    return Announcement(keys, record, expires - DEFAULT_TTL_MS, first, expires, expires)


def fill(state_dir: Path, numbers: range, *, expired: bool = False) -> None:
    expires = now() + (-1 if expired else DEFAULT_TTL_MS)
    seed(state_dir, [announcement(first, expires) for first in numbers[::KEYS_PER_PEER]], now())


def lookup(number: int, *, as_kubo: bool = False) -> bytes:
    query = "?filter-protocols=transport-bitswap,unknown" if as_kubo else ""
    accept = "application/x-ndjson,application/json" if as_kubo else "application/json"
    head = f"GET /routing/v1/providers/{cid(number)}{query} HTTP/1.1\r\nHost: router\r\nAccept: {accept}"
    return f"{head}\r\n\r\n".encode()


def write(first: int) -> bytes:
    """A new peer's signed announcement of the keys from ``first`` on."""
    cids = [cid(number) for number in range(first, first + KEYS_PER_PEER)]
    record = announcements.sign(PeerKey.generate(), cids, ADDRESSES, now(), 0, draft=False)
    body = json.encode({"Providers": [record]})
    return b"PUT /routing/v1/providers/ HTTP/1.1\r\nHost: router\r\nContent-Length: %d\r\n\r\n%b" % (
        len(body),
        body,
    )


class Connection:
    def __init__(self, server: Server) -> None:
        self._socket = socket.create_connection(("127.0.0.1", server.port))
        self.send, self.close = self._socket.sendall, self._socket.close

    def receive(self) -> bytes:
        """The body of the next reply, which must be a 200."""
        data = b""
        while more := self._socket.recv(65536):
            data += more
            head, ended, body = data.partition(b"\r\n\r\n")
            length = _CONTENT_LENGTH.search(head)
            if ended and (len(body) >= int(length[1]) if length else body.endswith(b"0\r\n\r\n")):
                if not head.startswith(b"HTTP/1.1 200"):
                    raise RuntimeError(f"the server answered {data[:300]!r}")
                return body
        raise RuntimeError("the server hung up")

    def timed(self, request: bytes) -> float:
        start = time.perf_counter()
        self.send(request)
        self.receive()
        return time.perf_counter() - start


def send_all(server: Server, requests: Sequence[bytes], connections: int = CONNECTIONS) -> float:
    """Each connection has one request outstanding. Returns the seconds that it all took."""
    with ExitStack() as stack:
        opened = [stack.enter_context(closing(Connection(server))) for _ in requests[:connections]]
        start = time.perf_counter()
        for index, request in enumerate(requests):
            connection = opened[index % len(opened)]
            if index >= len(opened):
                connection.receive()
            connection.send(request)
        for connection in opened:
            connection.receive()
        return time.perf_counter() - start


def per_cpu_second(server: Server, requests: Iterable[bytes]) -> float:
    prepared = list(requests)
    before = server.cpu_seconds()
    send_all(server, prepared)
    return len(prepared) / (server.cpu_seconds() - before)
