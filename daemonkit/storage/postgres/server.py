"""Where a PostgreSQL server is, and how to connect to it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg.abc import Buffer
from psycopg.adapt import AdaptersMap, Loader
from psycopg.conninfo import conninfo_to_dict
from psycopg.types.numeric import Int8BinaryDumper

from daemonkit.errors import UserError

Connection = psycopg.Connection[Any]

URL_FORM = "postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
_DEFAULTS = {"connect_timeout": "4", "application_name": "waypost", "target_session_attrs": "read-write"}


class _NumberLoader(Loader):
    """SUM and AVG give what they give in SQLite, and not a Decimal."""

    def load(self, data: Buffer) -> int | float:
        text = bytes(data)
        return int(text) if text.lstrip(b"-").isdigit() else float(text)


_ADAPTERS = AdaptersMap(psycopg.adapters)
_ADAPTERS.register_loader("numeric", _NumberLoader)
_ADAPTERS.register_dumper(int, Int8BinaryDumper)
_ADAPTERS.register_dumper(bool, Int8BinaryDumper)


class Server:
    """No error from here, and no text form of it, holds the password."""

    def __init__(self, url: str) -> None:
        self._parameters: dict[str, Any] = _DEFAULTS | _parse(url) | {"client_encoding": "UTF8"}

    def connect(self) -> Connection:
        return psycopg.connect(
            autocommit=True, context=_ADAPTERS, cursor_factory=psycopg.RawCursor, **self._parameters
        )

    @contextmanager
    def visit(self) -> Iterator[Connection]:
        """A connection for a command or a daemon's start, on which any failure is a UserError."""
        try:
            with self.connect() as connection:
                encoding = connection.info.parameter_status("server_encoding")
                if encoding not in ("UTF8", "SQL_ASCII"):
                    raise UserError(f"the PostgreSQL database's encoding is {encoding}, but UTF8 is needed")
                yield connection
        except psycopg.Error as error:
            raise UserError(f"cannot use PostgreSQL: {summary(error)}") from None


def summary(error: Exception) -> str:
    """The first line only, since later ones may quote a row."""
    return " ".join(str(error).partition("\n")[0].removeprefix("connection failed: ").split())


def _parse(url: str) -> dict[str, Any]:
    # libpq's own messages quote the URL, and it takes a password with "@" or "/" for a host or port.
    advice = f"expected {URL_FORM}, with special characters percent-encoded"
    if not re.fullmatch(r"postgres(ql)?://([^@/?]*@)?[^@]*", url):
        raise UserError(f"the database URL is malformed: {advice}")
    try:
        parameters = conninfo_to_dict(url)
        # psycopg lets the resolver's UnicodeError through. A leading slash marks a socket's folder.
        for host in str(parameters.get("host", "")).split(","):
            if not host.startswith("/"):
                host.encode("idna")
    except (psycopg.Error, UnicodeError):
        raise UserError(f"the database URL is malformed or has an unknown parameter: {advice}") from None
    ports = str(parameters.get("port", "")).split(",")
    if not all(re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 65536 for port in ports if port):
        raise UserError(f"the database URL's port is not a number from 1 to 65535: {advice}")
    return parameters
