"""A server certificate that can be replaced while connections stay open."""

from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from OpenSSL import SSL, crypto
from twisted.internet.interfaces import IOpenSSLServerConnectionCreator, IProtocolNegotiationFactory
from twisted.internet.ssl import CertificateOptions
from zope.interface import alsoProvides, implementer

from daemonkit.textfile import FileError, read_text


@implementer(IOpenSSLServerConnectionCreator)
class ReloadableCertificate:
    def __init__(self, chain_file: Path, key_file: Path) -> None:
        self._chain_file, self._key_file = chain_file, key_file
        self.reload()

    def reload(self) -> None:
        """Raises FileError, and keeps the old certificate, if the new files are unusable."""
        self._context, self.expires = self._load()

    def serverConnectionForTLS(self, tlsProtocol: object) -> SSL.Connection:
        return SSL.Connection(self._context, None)

    def _load(self) -> tuple[SSL.Context, float]:
        try:
            leaf, *issuers = x509.load_pem_x509_certificates(_read_pem(self._chain_file))
        except ValueError:
            raise FileError(self._chain_file, "the file holds no PEM certificate") from None
        try:
            key = load_pem_private_key(_read_pem(self._key_file), password=None)
        except (TypeError, ValueError, UnsupportedAlgorithm):
            raise FileError(self._key_file, "the file holds no unencrypted PEM private key") from None
        if key.public_key() != leaf.public_key():
            raise FileError(self._key_file, f"this key does not match the certificate in {self._chain_file}")
        options = CertificateOptions(
            privateKey=crypto.PKey.from_cryptography_key(key),  # type: ignore[arg-type]
            certificate=crypto.X509.from_cryptography(leaf),
            extraCertChain=[crypto.X509.from_cryptography(issuer) for issuer in issuers],
        )
        try:
            context: SSL.Context = options.getContext()
        except SSL.Error as error:
            raise FileError(self._chain_file, f"OpenSSL refuses this certificate: {error}") from None
        context.set_alpn_select_callback(_choose_protocol)
        return context, leaf.not_valid_after_utc.timestamp()


def offer_http_1(factory: Any) -> None:
    """For Twisted's own ssl: endpoints, which fail the handshake unless ALPN finds a match."""
    factory.acceptableProtocols = lambda: [b"http/1.1"]
    alsoProvides(factory, IProtocolNegotiationFactory)


def _choose_protocol(connection: SSL.Connection, offered: list[bytes]) -> Any:
    """Browsers and curl offer HTTP/2 as well, which no daemon speaks."""
    return b"http/1.1" if b"http/1.1" in offered else SSL.NO_OVERLAPPING_PROTOCOLS


def _read_pem(path: Path) -> bytes:
    return read_text(path).encode("ascii", "ignore")
