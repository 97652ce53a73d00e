"""A certificate authority, and the TLS servers' settings that it signs."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from daemonkit.addresses import parse_ip


class Authority:
    def __init__(self, file):
        self.file = file
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN={file.stem}")
        file.write_bytes(self._sign(self._name, self._key, x509.BasicConstraints(True, None), days=30))

    def issue(self, host, days=30):
        """A server's context. With negative ``days``, its certificate has expired."""
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.IPAddress(ip_address(host)) if parse_ip(host) else x509.DNSName(host)
        subject = x509.Name.from_rfc4514_string("CN=site")
        chain = self._sign(subject, key, x509.SubjectAlternativeName([name]), days)
        file = self.file.with_suffix(".issued")
        file.write_bytes(chain + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(file)
        context.set_alpn_protocols(["http/1.1"])
        return context

    def _sign(self, subject, key, extension, days):
        now = datetime.now(UTC)
        return (
            x509.CertificateBuilder(self._name, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(days=60))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(extension, False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(Encoding.PEM)
        )
