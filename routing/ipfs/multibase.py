"""Multibase: bytes as text whose first character names the base."""

import base64
import re
from collections.abc import Callable

_DIGITS = "0123456789abcdefghijklmnopqrstuvwxyz"
_BASE32 = "abcdefghijklmnopqrstuvwxyz234567"
_BASE32_Z = "ybndrfg8ejkmcpqxot1uwisza345h769"
_BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
_BASE58_FLICKR = "123456789abcdefghijkmnopqrstuvwxyzABCDEFGHJKLMNPQRSTUVWXYZ"
_NOT_A_DIGIT = ord("!")

_Decoder = Callable[[bytes], bytes]


def _digit_table(alphabet: str, values: bytes, *, either_case: bool) -> bytes:
    table = bytearray([_NOT_A_DIGIT] * 256)
    for letter, value in zip(alphabet, values, strict=False):
        table[ord(letter)] = value
        if either_case:
            table[ord(letter.upper())] = value
    return bytes(table)


def _bit_groups(alphabet: str, *, padded: bool = False) -> _Decoder:
    """An RFC 4648 base. Going through int() is ten times as fast as base64.b32decode."""
    base = len(alphabet)
    bits = base.bit_length() - 1
    table = _digit_table(alphabet, _DIGITS.encode(), either_case=True)

    def decode(text: bytes) -> bytes:
        digits = (text.rstrip(b"=") if padded else text).translate(table)
        size, spare = divmod(len(digits) * bits, 8)
        if spare >= bits:
            raise ValueError("a digit is left over")
        return (int(digits, base) >> spare).to_bytes(size)

    return decode


def _with_zeros(number: int, zeros: int) -> bytes:
    return bytes(zeros) + number.to_bytes((number.bit_length() + 7) // 8)


def _small_radix(base: int) -> _Decoder:
    def decode(text: bytes) -> bytes:
        if not text.isalnum():
            raise ValueError("not a digit")
        return _with_zeros(int(text, base), len(text) - len(text.lstrip(b"0")))

    return decode


def _radix_58(alphabet: str) -> _Decoder:
    letters = alphabet.encode()
    table = bytes.maketrans(letters, bytes(range(58)))

    def decode(text: bytes) -> bytes:
        if text.translate(None, letters):
            raise ValueError("not a digit")
        number = 0
        for digit in text.translate(table):
            number = number * 58 + digit
        return _with_zeros(number, len(text) - len(text.lstrip(letters[:1])))

    return decode


def _base64(last_two: bytes) -> _Decoder:
    form = re.compile(rb"[A-Za-z0-9%b]*={0,2}" % re.escape(last_two))

    def decode(text: bytes) -> bytes:
        if not form.fullmatch(text):
            raise ValueError("not a digit")
        return base64.b64decode(text + b"==", last_two)

    return decode


_DECODERS = {
    prefix: decoder
    for prefixes, decoder in {
        "0": _bit_groups(_DIGITS[:2]),
        "7": _bit_groups(_DIGITS[:8]),
        "9": _small_radix(10),
        "fF": _bit_groups(_DIGITS[:16]),
        "bB": _bit_groups(_BASE32),
        "cC": _bit_groups(_BASE32, padded=True),
        "vV": _bit_groups(_DIGITS[:32]),
        "tT": _bit_groups(_DIGITS[:32], padded=True),
        "h": _bit_groups(_BASE32_Z),
        "kK": _small_radix(36),
        "z": _radix_58(_BASE58),
        "Z": _radix_58(_BASE58_FLICKR),
        "mM": _base64(b"+/"),
        "uU": _base64(b"-_"),
    }.items()
    for prefix in prefixes
}


def decode(text: str) -> bytes:
    """Raises ValueError. Some bases take quadratic time, so the caller bounds the length."""
    decoder = _DECODERS.get(text[:1])
    if decoder is None:
        raise ValueError("unknown base")
    return decoder(text[1:].encode("ascii"))


def _in_radix(data: bytes, alphabet: str) -> str:
    number, digits = int.from_bytes(data), []
    while number:
        number, digit = divmod(number, len(alphabet))
        digits.append(alphabet[digit])
    return alphabet[0] * (len(data) - len(data.lstrip(b"\0"))) + "".join(reversed(digits))


def to_base32(data: bytes) -> str:
    return "b" + base64.b32encode(data).decode().rstrip("=").lower()


def to_base36(data: bytes) -> str:
    return "k" + _in_radix(data, _DIGITS)


def to_base58(data: bytes) -> str:
    return "z" + _in_radix(data, _BASE58)


def to_base64(data: bytes) -> str:
    return "m" + base64.b64encode(data).decode().rstrip("=")
