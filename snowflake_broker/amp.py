"""Rendezvous through an AMP cache: the request travels in a path, and the reply in a web page."""

import base64
import re
from itertools import islice
from pathlib import Path

from daemonkit.addresses import is_public, parse_ip
from snowflake_broker.messages import Malformed, read_description

_WORD_LENGTH = 32
# With its line breaks, an element stays under the 32 KiB that clients will read.
_WORDS_PER_ELEMENT = 990
_MAX_CANDIDATES = 50
_CANDIDATE_ADDRESS = re.compile(r"^a=candidate:(?:\S+ ){4}(\S+)", re.MULTILINE)
_ELEMENT = re.compile(rb"<pre(?:\s[^<>]*)?>([^<]*)</pre>", re.IGNORECASE)
# AMP requires this page's head to the letter.
_HEAD, _BODY_END, _TAIL = Path(__file__).with_name("amp_page.html").read_bytes().partition(b"</body>")


def encode_path(message: bytes, padding: str = "") -> str:
    return f"0{padding}/{base64.urlsafe_b64encode(message).rstrip(b'=').decode()}"


def decode_path(path: str) -> bytes:
    """The message in what follows ``/amp/client/``."""
    prefix, _, encoded = path.rpartition("/")
    if not prefix.startswith("0"):
        raise Malformed("cannot decode URL path: expected 0, any padding, a slash and the message")
    try:
        return base64.b64decode(encoded + "=" * (-len(encoded) % 4), b"-_", validate=True)
    except ValueError:
        raise Malformed("cannot decode URL path: the message is not URL-safe base64") from None


def armor(message: bytes) -> bytes:
    text = b"0" + base64.b64encode(message)
    words = [text[at : at + _WORD_LENGTH] for at in range(0, len(text), _WORD_LENGTH)]
    elements = [
        b"<pre>\n%b\n</pre>\n" % b"\n".join(words[at : at + _WORDS_PER_ELEMENT])
        for at in range(0, len(words), _WORDS_PER_ELEMENT)
    ]
    return b"".join([_HEAD, *elements, _BODY_END, _TAIL])


def unarmor(page: bytes) -> bytes:
    """The message in a page, which a cache may have reformatted. Raises ValueError."""
    text = b"".join(b"".join(_ELEMENT.findall(page)).split())
    if not text.startswith(b"0"):
        raise ValueError("the page holds no message")
    return base64.b64decode(text[1:], validate=True)


def first_public_candidate(offer: str) -> str | None:
    """Stands in for the client's address, since the peer is the cache."""
    candidates = _CANDIDATE_ADDRESS.finditer(read_description(offer, "offer").sdp)
    for candidate in islice(candidates, _MAX_CANDIDATES):
        if (address := parse_ip(candidate[1])) and is_public(address):
            return str(address)
    return None
