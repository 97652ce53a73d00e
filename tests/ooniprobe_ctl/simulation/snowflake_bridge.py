"""Enough of Snowflake's server, which Debian does not package, to carry one tor to a bridge.

A proxy brings a WebSocket. In it are length-prefixed KCP packets, and in those one smux stream.
The link loses nothing and little crosses it, so nothing is sent again and no window is kept.
"""

import re
import socket
import struct
from base64 import b64encode
from contextlib import suppress
from hashlib import sha1
from itertools import cycle
from threading import Lock, Thread

_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_KCP, _KCP_PUSH, _KCP_ACK = struct.Struct("<IBBHIIII"), 81, 82
_SMUX, _SMUX_PUSH = struct.Struct("<BBHI"), 2
_TOKEN_AND_CLIENT_ID = 16


class _Reader:
    def __init__(self, more):
        self._more, self._unread = more, b""

    def take(self, count):
        while len(self._unread) < count:
            self._unread += self._more()
        taken, self._unread = self._unread[:count], self._unread[count:]
        return taken


class _Session:
    def __init__(self, visit, bridge):
        self._visit, self._bridge, self._sending = visit, bridge, Lock()
        self._wire, self._packets = _Reader(self._from_socket), _Reader(self._from_websocket)
        self._conversation = self._received = self._sent = self._stream = 0

    def run(self):
        self._visit.read_request()
        key = re.search(rb"(?i)sec-websocket-key: (\S+)", self._visit.head)[1]
        self._visit.send(
            b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Accept: %s\r\n\r\n" % b64encode(sha1(key + _WEBSOCKET_GUID).digest())
        )
        self._packets.take(_TOKEN_AND_CLIENT_ID)
        Thread(target=self._from_bridge, daemon=True).start()
        frames = _Reader(self._from_kcp)
        while True:
            _, command, length, stream = _SMUX.unpack(frames.take(_SMUX.size))
            data = frames.take(length)
            if command == _SMUX_PUSH:
                self._stream = stream
                self._bridge.sendall(data)

    def _from_socket(self):
        if data := self._visit.socket.recv(65536):
            return data
        raise ConnectionError

    def _from_websocket(self):
        kind, length = self._wire.take(2)
        length &= 0x7F
        if length >= 126:
            length = int.from_bytes(self._wire.take(2 if length == 126 else 8))
        mask = self._wire.take(4)
        data = bytes(byte ^ key for byte, key in zip(self._wire.take(length), cycle(mask)))
        return b"" if kind & 8 else data

    def _from_kcp(self):
        (first,) = self._packets.take(1)
        length, continues = first & 0x3F, first & 0x40
        while continues:
            (byte,) = self._packets.take(1)
            length, continues = length << 7 | byte & 0x7F, byte & 0x80
        packet, in_order = self._packets.take(length), b""
        while packet and first & 0x80:
            self._conversation, command, _, _, stamp, number, _, size = _KCP.unpack_from(packet)
            data, packet = packet[_KCP.size :][:size], packet[_KCP.size + size :]
            if command == _KCP_PUSH and number <= self._received:
                if number == self._received:
                    in_order += data
                    self._received += 1
                self._send(_KCP_ACK, stamp, number)
        return in_order

    def _from_bridge(self):
        with suppress(OSError):
            while data := self._bridge.recv(1200):
                self._send(
                    _KCP_PUSH, 0, self._sent, _SMUX.pack(2, _SMUX_PUSH, len(data), self._stream) + data
                )
                self._sent += 1

    def _send(self, command, stamp, number, data=b""):
        packet = (
            _KCP.pack(self._conversation, command, 0, 65535, stamp, number, self._received, len(data)) + data
        )
        framed = bytes([0xC0 | len(packet) >> 7, len(packet) & 0x7F]) + packet
        length = bytes([len(framed)]) if len(framed) < 126 else b"\x7e" + len(framed).to_bytes(2)
        with self._sending:
            self._visit.send(b"\x82" + length + framed)


def snowflake_bridge(or_port):
    """A behaviour for a `TcpServer`, in front of the bridge at this host and port."""

    def serve(visit):
        with socket.create_connection(or_port) as bridge:
            _Session(visit, bridge).run()

    return serve
