"""The value of ``--redis``. No message here repeats any of it, since it may hold a password."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from daemonkit.errors import UserError
from daemonkit.textfile import FileError, read_text

_TLS_PARAMETERS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_EXPECTED = "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], the same with rediss://, or unix:///PATH"


@dataclass(frozen=True)
class RedisAddress:
    """``host`` is a socket's path if there is no port."""

    host: str
    port: int | None
    database: int = 0
    user: str = ""
    password: str | None = field(default=None, repr=False)
    # What a transport's startTLS takes.
    tls: Any = None


def parse_redis_url(url: str) -> RedisAddress:
    """The forms that redis-cli and redis-py take. Raises UserError."""
    try:
        parts = urlsplit(url.strip())
        is_socket = parts.scheme in ("unix", "redis+unix")
        host, port = (unquote(parts.path), None) if is_socket else (parts.hostname, parts.port or 6379)
        (host or "").encode("utf-8" if is_socket else "idna")
    except ValueError:
        raise _bad(_EXPECTED) from None
    if not host or not (is_socket or parts.scheme in ("redis", "rediss")):
        raise _bad(_EXPECTED)
    if parts.fragment or "@" in parts.query or (not is_socket and "@" in parts.path):
        raise _bad("write #, / and ? in a password as %23, %2F and %3F")
    query = dict(parse_qsl(parts.query))
    if query.keys() - {"db", *(_TLS_PARAMETERS if parts.scheme == "rediss" else ())}:
        raise _bad(f"the only parameters are db and, with rediss://, {', '.join(_TLS_PARAMETERS)}")
    database = query.get("db") or ("" if is_socket else parts.path.strip("/")) or "0"
    if not (database.isascii() and database.isdigit() and len(database) < 10):
        raise _bad("the database must be a number")
    user, password = parts.username or "", parts.password
    if password is None and user:
        user, password = "", user
    tls = _tls_options(host, query) if parts.scheme == "rediss" else None
    return RedisAddress(host, port, int(database), unquote(user), password and unquote(password), tls)


def _bad(cause: str) -> UserError:
    return UserError(f"bad Redis URL: {cause}")


def _tls_options(host: str, query: dict[str, str]) -> Any:
    from cryptography import x509
    from OpenSSL import SSL, crypto
    from twisted.internet import ssl
    from twisted.internet.error import VerifyError

    def pem(parameter: str) -> bytes:
        return read_text(Path(query[parameter])).encode("ascii", "ignore")

    trust = identity = None
    if "ssl_ca_certs" in query:
        try:
            roots = x509.load_pem_x509_certificates(pem("ssl_ca_certs"))
        except ValueError:
            raise FileError(query["ssl_ca_certs"], "the file holds no PEM certificate") from None
        trust = ssl.trustRootFromCertificates(
            [ssl.Certificate(crypto.X509.from_cryptography(root)) for root in roots]
        )
    try:
        if files := [pem(parameter) for parameter in _TLS_PARAMETERS[1:] if parameter in query]:
            identity = ssl.PrivateCertificate.loadPEM(b"\n".join(files))
        return ssl.optionsForClientTLS(host, trustRoot=trust, clientCertificate=identity)
    except (crypto.Error, SSL.Error, VerifyError, ValueError):
        raise _bad("ssl_certfile and ssl_keyfile must be a PEM certificate and its key") from None
