"""The tokens that a broker signs and a server verifies. docs/invariant-broker.rst has their layout."""

import hmac
import re
import struct
import time
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from routing.invariant.messages import Receipt, parse_id

_CONTEXT = b"invariant-token-1"
_FIELDS = struct.Struct(">QQ")
_TOKEN = re.compile(r"[0-9a-fA-F]{160}")


class InvalidToken(Exception):
    """The message says why, and never repeats the token."""


class Token(NamedTuple):
    """What a valid token says. ``expiry`` is a Unix time in milliseconds, or 0 for never."""

    nonce: int
    expiry: int


class Identity:
    """A broker's key pair, made from 32 secret bytes."""

    def __init__(self, seed: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self._salt_key = hmac.digest(seed, b"invariant-salt-1", "sha256")
        self.id = self._key.public_key().public_bytes_raw().hex()

    def salt(self, server_id: bytes) -> bytes:
        """Always the same for one server, or a stranger could void its tokens by registering it again."""
        return hmac.digest(self._salt_key, server_id, "sha256")[:16]

    def sign(self, server_id: bytes, token: Token) -> str:
        fields = _FIELDS.pack(*token)
        return (fields + self._key.sign(_CONTEXT + fields + server_id + self.salt(server_id))).hex()


class TokenVerifier:
    """Checks the tokens for one server, given the broker's reply to its registration."""

    def __init__(self, server_id: str, receipt: Receipt) -> None:
        self._key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(parse_id(receipt.id)))
        self._audience = bytes.fromhex(parse_id(server_id)) + bytes.fromhex(receipt.salt)
        self._minnonce = receipt.minnonce

    def verify(self, token: str | bytes | None, now: float | None = None) -> Token:
        """Raises InvalidToken. ``now`` is a Unix time in seconds, by default the present."""
        text = token.decode("latin-1") if isinstance(token, bytes) else token or ""
        if not _TOKEN.fullmatch(text):
            raise InvalidToken("the token is missing or malformed")
        raw = bytes.fromhex(text)
        fields, signature = raw[: _FIELDS.size], raw[_FIELDS.size :]
        try:
            self._key.verify(signature, _CONTEXT + fields + self._audience)
        except InvalidSignature:
            raise InvalidToken("the token was not signed by this broker for this server") from None
        content = Token(*_FIELDS.unpack(fields))
        if content.nonce < self._minnonce:
            raise InvalidToken("the token is older than the server's registration")
        if 0 < content.expiry <= (time.time() if now is None else now) * 1000:
            raise InvalidToken("the token has expired")
        return content
