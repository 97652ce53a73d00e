"""Blocking HTTP requests, each on a connection of its own."""

import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection
from urllib.parse import urlsplit

TIMEOUT_SECONDS = 60


class Refused(Exception):
    """A daemon said that it would not, or could not, do what was asked."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(status, cause)
        self.status, self.cause = status, cause


@dataclass(frozen=True)
class Call:
    """A ``body`` that is not bytes is sent as JSON."""

    method: str
    path: str
    body: object = b""
    headers: Mapping[str, str] = field(default_factory=dict)

    def __bytes__(self) -> bytes:
        body = self._encoded_body()
        headers = {"Host": "127.0.0.1", "Content-Length": len(body), **self.headers}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{self.method} {self.path} HTTP/1.1\r\n{lines}\r\n".encode() + body

    def _encoded_body(self) -> bytes:
        return self.body if isinstance(self.body, bytes) else json.dumps(self.body).encode()

    def begin(self, url: str) -> HTTPConnection:
        """Send the request, and leave the reply to `finish`."""
        connection = HTTPConnection(urlsplit(url).netloc, timeout=TIMEOUT_SECONDS)
        try:
            connection.request(self.method, self.path, self._encoded_body(), self.headers)
        except OSError:
            connection.close()
            raise
        return connection

    def to(self, url: str) -> bytes:
        return finish(self.begin(url))


def finish(connection: HTTPConnection) -> bytes:
    """The body of the reply. Raises Refused unless its status is 2xx."""
    with closing(connection):
        response = connection.getresponse()
        body = response.read()
    if response.status >= 300:
        raise Refused(response.status, body.decode(errors="replace"))
    return body
