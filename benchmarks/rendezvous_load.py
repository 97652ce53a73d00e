"""Snowflake clients and proxies in bulk, on loopback. They speak the deployed protocol, to any broker."""

import asyncio
import json
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from benchmarks.harness import Server

CLIENTS = 32
PROXIES = 4 * CLIENTS

_SDP = (
    "v=0\r\no=- 4358805017720277108 2 IN IP4 0.0.0.0\r\ns=%s\r\nt=0 0\r\na=group:BUNDLE 0\r\n"
    "m=application 9 UDP/DTLS/SCTP webrtc-datachannel\r\nc=IN IP4 0.0.0.0\r\n"
    + "".join(
        f"a=candidate:37693376{n} 1 udp 1694498815 203.0.113.{n} 5662{n} typ srflx raddr 0.0.0.0 rport 0\r\n"
        for n in range(1, 7)
    )
    + "a=ice-ufrag:aMAZaMAZaMAZaMAZ\r\na=ice-pwd:jcHb08Jjgrazp2dzjdrvPPvVjcHb08Jj\r\n"
    + f"a=fingerprint:sha-256 {':'.join(['C8'] * 32)}\r\na=setup:actpass\r\na=mid:0\r\na=sctp-port:5000\r\n"
)
_ANSWER = json.dumps({"type": "answer", "sdp": _SDP})
_CLIENT = "1.0\n" + json.dumps({"offer": json.dumps({"type": "offer", "sdp": _SDP}), "nat": "restricted"})
_POLL = (
    '{"Sid":"%s","Version":"1.3","Type":"standalone","NAT":"unrestricted","Clients":0,'
    '"AcceptedRelayPattern":"snowflake.torproject.net$"}'
)
_REQUEST = (
    b"POST %b HTTP/1.1\r\nHost: broker\r\nUser-Agent: Go-http-client/1.1\r\n"
    b"Accept-Encoding: gzip\r\nContent-Length: %d\r\n\r\n%b"
)


class _Connection:
    def __init__(self, port: int, *, fresh: bool = False) -> None:
        self._port, self._fresh = port, fresh
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def post(self, path: bytes, body: str) -> Any:
        reader, writer = self._streams = self._streams or await asyncio.open_connection(
            "127.0.0.1", self._port
        )
        writer.write(_REQUEST % (path, len(body), body.encode()))
        head = (await reader.readuntil(b"\r\n\r\n")).lower()
        if b"content-length:" in head:
            reply = await reader.readexactly(int(head.split(b"content-length:")[1].split(b"\r\n")[0]))
        else:
            reply = b""
            while size := int(await reader.readline(), 16):
                reply += (await reader.readexactly(size + 2))[:-2]
            await reader.readline()
        if self._fresh:
            self.close()
        return json.loads(reply)

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].close()
            self._streams = None


def _label(description: str) -> str:
    return str(json.loads(description)["sdp"].split("\r\ns=", 1)[1].split("\r\n", 1)[0])


def _cpu_since(servers: Sequence[Server], before: Sequence[float], count: int) -> list[float]:
    return [
        (server.cpu_seconds() - start) * 1e6 / count for server, start in zip(servers, before, strict=True)
    ]


async def rendezvous(
    proxy_port: int, client_port: int, servers: Sequence[Server], count: int, *, fresh: bool = False
) -> list[float]:
    """Each server's microseconds of CPU for one rendezvous. Raises if any client gets another's answer."""
    run, matched = secrets.token_hex(3), 0
    connections = [_Connection(proxy_port, fresh=fresh) for _ in range(PROXIES)]
    connections += [_Connection(client_port, fresh=fresh) for _ in range(CLIENTS)]

    async def proxy(number: int) -> None:
        for turn in range(count):
            sid = f"{run}-{number}-{turn}"
            reply = await connections[number].post(b"/proxy", _POLL % sid)
            if reply["Status"] == "client match":
                answer = {"Version": "1.3", "Sid": sid, "Answer": _ANSWER % _label(reply["Offer"])}
                await connections[number].post(b"/answer", json.dumps(answer))

    async def client(number: int) -> None:
        nonlocal matched
        for turn in range(count // CLIENTS):
            name = f"c{number}-{turn}"
            if answer := (await connections[number].post(b"/client", _CLIENT % name)).get("answer"):
                if _label(answer) != name:
                    raise RuntimeError("a client got another's answer")
                matched += 1

    proxies = [asyncio.create_task(proxy(number)) for number in range(PROXIES)]
    try:
        await asyncio.sleep(0.3)
        before = [server.cpu_seconds() for server in servers]
        await asyncio.wait_for(asyncio.gather(*(client(PROXIES + each) for each in range(CLIENTS))), 120)
        if matched < count * 0.9:
            raise RuntimeError(f"only {matched} of {count} clients were matched")
        return _cpu_since(servers, before, matched)
    finally:
        for task in proxies:
            task.cancel()
        for connection in connections:
            connection.close()


@dataclass(frozen=True)
class IdleCost:
    """For each server, and for one poll that finds no client."""

    kib: list[float]
    cpu_microseconds: list[float]


async def idle_polls(port: int, servers: Sequence[Server], count: int) -> IdleCost:
    """``count`` proxies connect, all wait together, and time out."""
    run, connections = secrets.token_hex(3), [_Connection(port) for _ in range(count)]
    memory = [server.resident_bytes() for server in servers]
    before, polls = [server.cpu_seconds() for server in servers], []
    try:
        for number, connection in enumerate(connections):
            polls.append(asyncio.create_task(connection.post(b"/proxy", _POLL % f"{run}-{number}")))
            if number % 40 == 39:
                await asyncio.sleep(0.01)
        await asyncio.sleep(min(1.5, count / 1000))
        grown = [server.resident_bytes() - start for server, start in zip(servers, memory, strict=True)]
        waiting = sum(not poll.done() for poll in polls)
        replies = await asyncio.wait_for(asyncio.gather(*polls), 120)
        if not waiting or any(reply["Status"] != "no match" for reply in replies):
            raise RuntimeError("the polls did not wait and end with no match")
        return IdleCost([size / waiting / 1024 for size in grown], _cpu_since(servers, before, count))
    finally:
        for connection in connections:
            connection.close()
