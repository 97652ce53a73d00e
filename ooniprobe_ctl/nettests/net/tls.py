"""A TLS client that says why a handshake failed, and keeps the certificates that it was shown."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from cryptography.hazmat.primitives.serialization import Encoding
from OpenSSL import SSL
from service_identity import CertificateError, VerificationError
from service_identity.pyopenssl import verify_hostname, verify_ip_address

from daemonkit.addresses import parse_ip
from daemonkit.errors import UserError
from ooniprobe_ctl.nettests.net.archival import as_base64
from ooniprobe_ctl.nettests.net.failures import EOF, Failed
from ooniprobe_ctl.nettests.net.stream import Stream

# OpenSSL's X509_V_ERR codes for a chain that leads to no trusted root.
_UNKNOWN_AUTHORITY = {2, 7, 18, 19, 20, 21, 27}
_CHUNK = 65536
_Result = TypeVar("_Result")


class Trust:
    """The system's certificate authorities (``SSL_CERT_FILE`` replaces them), and those in ``ca_file``."""

    def __init__(self, ca_file: Path | None = None) -> None:
        self._ca_file = ca_file
        if ca_file is not None:
            try:
                SSL.Context(SSL.TLS_CLIENT_METHOD).load_verify_locations(str(ca_file))
            except SSL.Error:
                raise UserError(f"{ca_file}: expected a readable file of PEM certificates") from None

    @cached_property
    def context(self) -> SSL.Context:
        context = SSL.Context(SSL.TLS_CLIENT_METHOD)
        context.set_default_verify_paths()
        if self._ca_file is not None:
            context.load_verify_locations(str(self._ca_file))
        context.set_min_proto_version(SSL.TLS1_2_VERSION)
        # Old servers that browsers still reach must not look blocked.
        context.set_options(SSL.OP_LEGACY_SERVER_CONNECT)
        context.set_alpn_protos([b"http/1.1"])
        context.set_verify(SSL.VERIFY_PEER, _note_fault)
        return context


SYSTEM_TRUST = Trust()


def _note_fault(connection: SSL.Connection, certificate: object, code: int, depth: int, ok: int) -> bool:
    """Lets the handshake finish, so that the chain can be recorded. `handshake` then fails it."""
    if not ok:
        connection.get_app_data().append(code)
    return True


class TlsStream:
    """Reads and writes like the `Stream` beneath it, once `handshake` has succeeded."""

    def __init__(self, stream: Stream, trust: Trust, server_name: str) -> None:
        self._stream = stream
        self._name = server_name.rstrip(".")
        self._faults: list[int] = []
        self._established = False
        self._tls = SSL.Connection(trust.context, None)
        self._tls.set_app_data(self._faults)
        if not parse_ip(self._name):
            self._tls.set_tlsext_host_name(self._name.encode())
        self._tls.set_connect_state()

    async def handshake(self) -> None:
        await self._drive(self._tls.do_handshake)
        self._established = True
        if self._faults:
            untrusted = _UNKNOWN_AUTHORITY.intersection(self._faults)
            raise Failed("ssl_unknown_authority" if untrusted else "ssl_invalid_certificate")
        try:
            (verify_ip_address if parse_ip(self._name) else verify_hostname)(self._tls, self._name)
        except (CertificateError, VerificationError, ValueError):
            raise Failed("ssl_invalid_hostname") from None

    def description(self) -> dict[str, Any]:
        """What the handshake settled, as keys of a ``tls_handshakes`` entry."""
        tls, established = self._tls, self._established
        try:
            chain = tls.get_peer_cert_chain(as_cryptography=True) or []
        except ValueError:
            chain = []
        return {
            "tls_version": tls.get_protocol_version_name() if established else "",
            "cipher_suite": (tls.get_cipher_name() or "") if established else "",
            "negotiated_protocol": tls.get_alpn_proto_negotiated().decode("latin-1"),
            "peer_certificates": [as_base64(each.public_bytes(Encoding.DER)) for each in chain],
        }

    async def read(self) -> bytes:
        return await self._drive(lambda: self._tls.recv(_CHUNK))

    def write(self, data: bytes) -> None:
        self._tls.sendall(data)
        self._flush()

    def close(self) -> None:
        self._stream.close()

    async def _drive(self, operation: Callable[[], _Result]) -> _Result:
        while True:
            try:
                result = operation()
            except SSL.WantReadError:
                self._flush()
            except SSL.ZeroReturnError:
                raise Failed(EOF) from None
            except SSL.Error as error:
                raise Failed(_classify(error)) from None
            else:
                self._flush()
                return result
            self._tls.bio_write(await self._stream.read())

    def _flush(self) -> None:
        try:
            while True:
                self._stream.write(self._tls.bio_read(_CHUNK))
        except SSL.WantReadError:
            pass


def _classify(error: SSL.Error) -> str:
    causes = error.args[0] if error.args and isinstance(error.args[0], list) else []
    reason = causes[0][-1] if causes else "protocol error"
    return "ssl_invalid_hostname" if "unrecognized name" in reason else f"unknown_failure: tls: {reason}"
