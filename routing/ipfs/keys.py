"""libp2p's keys: making one, signing with it, and checking a peer's signature."""

import base64
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

from routing.ipfs import protobufs
from routing.ipfs.identifiers import IDENTITY, ipns_name_text, peer_id_text, sha256_multihash

__all__ = ["PeerKey"]

RSA, ED25519, SECP256K1, ECDSA = range(4)
RSA_BITS = range(2048, 8193)
_LONGEST_INLINE_KEY = 42
_SECP256K1_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


def multihash_of(public_key: bytes) -> bytes:
    """The peer id of a key in its protobuf form."""
    if len(public_key) <= _LONGEST_INLINE_KEY:
        return bytes([IDENTITY, len(public_key)]) + public_key
    return sha256_multihash(public_key)


def inline_key(peer: bytes) -> bytes | None:
    """The public key inside a peer id, unless the id is only its hash."""
    return peer[2:] if peer[0] == IDENTITY and len(peer) <= 2 + _LONGEST_INLINE_KEY else None


def is_signed_by(public_key: bytes, message: bytes, signature: bytes) -> bool:
    """A malformed key has signed nothing."""
    try:
        _verify(public_key, message, signature)
    except (InvalidSignature, UnsupportedAlgorithm, ValueError):
        return False
    return True


def _verify(public_key: bytes, message: bytes, signature: bytes) -> None:
    key = protobufs.parse(protobufs.Key, public_key)
    if key.type == ED25519:
        ed25519.Ed25519PublicKey.from_public_bytes(key.data).verify(signature, message)
    elif key.type == SECP256K1:
        point = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256K1(), key.data)
        point.verify(signature, message, ec.ECDSA(SHA256()))
    else:
        loaded = load_der_public_key(key.data)
        if key.type == RSA and isinstance(loaded, rsa.RSAPublicKey) and loaded.key_size in RSA_BITS:
            loaded.verify(signature, message, padding.PKCS1v15(), SHA256())
        elif key.type == ECDSA and isinstance(loaded, ec.EllipticCurvePublicKey):
            loaded.verify(signature, message, ec.ECDSA(SHA256()))
        else:
            raise ValueError("unknown kind of key")


@dataclass(frozen=True, repr=False)
class PeerKey:
    """A peer's private key, Ed25519 or secp256k1. Make one with `generate` or `from_text`."""

    _key: ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey

    @classmethod
    def generate(cls, kind: str = "ed25519") -> Self:
        if kind == "ed25519":
            return cls(ed25519.Ed25519PrivateKey.generate())
        if kind == "secp256k1":
            return cls(ec.generate_private_key(ec.SECP256K1()))
        raise ValueError("the kind of key must be ed25519 or secp256k1")

    @classmethod
    def from_text(cls, text: str) -> Self:
        """libp2p's protobuf in base64, like ``Identity.PrivKey`` in Kubo's config. Raises ValueError."""
        try:
            key = protobufs.parse(protobufs.Key, base64.b64decode(text, validate=True))
            if key.type == ED25519:
                private = ed25519.Ed25519PrivateKey.from_private_bytes(key.data[:32])
                if key.data[32:] == private.public_key().public_bytes_raw():
                    return cls(private)
            elif key.type == SECP256K1 and len(key.data) == 32:
                return cls(ec.derive_private_key(int.from_bytes(key.data), ec.SECP256K1()))
        except ValueError:
            pass
        raise ValueError("expected an Ed25519 or secp256k1 private key, as libp2p's protobuf in base64")

    def to_text(self) -> str:
        if isinstance(self._key, ed25519.Ed25519PrivateKey):
            kind, data = ED25519, self._key.private_bytes_raw() + self._key.public_key().public_bytes_raw()
        else:
            kind, data = SECP256K1, self._key.private_numbers().private_value.to_bytes(32)
        return base64.b64encode(protobufs.Key(type=kind, data=data).SerializeToString()).decode()

    @cached_property
    def _multihash(self) -> bytes:
        public = self._key.public_key()
        if isinstance(public, ed25519.Ed25519PublicKey):
            kind, data = ED25519, public.public_bytes_raw()
        else:
            kind, data = SECP256K1, public.public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
        return multihash_of(protobufs.Key(type=kind, data=data).SerializeToString())

    @property
    def peer_id(self) -> str:
        return peer_id_text(self._multihash)

    @property
    def ipns_name(self) -> str:
        return ipns_name_text(self._multihash)

    def sign(self, message: bytes) -> bytes:
        if isinstance(self._key, ed25519.Ed25519PrivateKey):
            return self._key.sign(message)
        r, s = utils.decode_dss_signature(self._key.sign(message, ec.ECDSA(SHA256())))
        # js-libp2p takes only the lower of the two values of s that verify.
        return utils.encode_dss_signature(r, min(s, _SECP256K1_ORDER - s))

    def __repr__(self) -> str:
        return f"<PeerKey {self.peer_id}>"
