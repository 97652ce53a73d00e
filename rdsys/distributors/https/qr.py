"""The QR code of a reply. The encoder is native, since one in Python would be most of a page's cost."""

import struct
import zlib
from base64 import b64encode
from collections.abc import Sequence

import msgspec
import zxingcpp

# A module is four pixels wide at one bit each, which is one hexadecimal digit.
_SCALE = 4
_AS_DIGITS = bytes.maketrans(b"\x00\xff", b"0f")


def qr_code(lines: Sequence[str]) -> str | None:
    """A PNG data URI of the lines as a JSON list, as Tor's apps scan it. None if they do not fit."""
    # As bytes it would be marked as binary data, which some scanners refuse.
    text = msgspec.json.encode(lines).decode()
    try:
        modules = zxingcpp.create_barcode(text, zxingcpp.QRCode, ec_level="L").to_image()
    except ValueError:
        return None
    png = _png(bytes(modules), modules.shape[0])  # type: ignore[call-overload]
    return f"data:image/png;base64,{b64encode(png).decode()}"


def _png(modules: bytes, side: int) -> bytes:
    """A square of black and white bytes, enlarged. A QR code's side is always odd."""
    digits = modules.translate(_AS_DIGITS).decode()
    # Each row starts with the byte for "no filter", and is padded to a whole byte.
    rows = (bytes.fromhex(f"00{digits[start : start + side]}f") for start in range(0, len(digits), side))
    chunks = (
        b"IHDR" + struct.pack(">II5B", side * _SCALE, side * _SCALE, 1, 0, 0, 0, 0),
        b"IDAT" + zlib.compress(b"".join(row * _SCALE for row in rows), 1),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) for chunk in chunks
    )
