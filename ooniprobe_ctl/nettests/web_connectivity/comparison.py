"""Whether the probe's page is the control's page."""

import re
from dataclasses import dataclass

from ooniprobe_ctl.nettests.web_connectivity.messages import Page
from ooniprobe_ctl.nettests.web_connectivity.recording import Response

LENGTH_FACTOR = 0.7
WORD_BYTES = 5

_COMMON_HEADERS = frozenset(
    """accept-ranges age cache-control cf-ray content-encoding content-language content-type date etag
    expires last-modified link location p3p pragma server set-cookie strict-transport-security vary via
    x-content-type-options x-frame-options x-powered-by x-varnish x-xss-protection""".split()  # noqa: SIM905
)
# OONI counts these as uncommon, though most block pages have them too.
_FRAMING_HEADERS = frozenset({"connection", "content-length", "keep-alive"})
_TITLE = re.compile(r"<title>([^<]{1,512})</title>", re.IGNORECASE)


def title_of(body: bytes) -> str:
    found = _TITLE.search(body.decode("utf-8", "replace"))
    return found[1] if found else ""


def proportion(one: int, other: int) -> float:
    """The smaller over the larger."""
    return min(one, other) / max(one, other) if one != other else 1.0


@dataclass(frozen=True)
class Comparison:
    """The first five fields are OONI's keys. ``alike`` is the conclusion."""

    body_proportion: float = 0
    body_length_match: bool | None = None
    status_code_match: bool | None = None
    headers_match: bool | None = None
    title_match: bool | None = None
    alike: bool = False


def compare(ours: Response | None, theirs: Page | None) -> Comparison:
    if ours is None or theirs is None or not theirs.answered:
        return Comparison()
    status: bool | None = ours.code == theirs.status_code
    if not status and (theirs.status_code or 0) // 100 == 5:
        status = None

    our_length, their_length = ours.length or len(ours.body), theirs.body_length or 0
    share = proportion(our_length, their_length) if min(our_length, their_length) > 0 else 0
    length = share > LENGTH_FACTOR if share and not ours.truncated else None

    # Go's client hides this header, so OONI's control never lists it.
    our_names, their_names = (
        {name.lower() for name in headers} - {"transfer-encoding"}
        for headers in (ours.headers, theirs.headers or {})
    )
    shared = (our_names & their_names) - _COMMON_HEADERS

    our_title, their_title = title_of(ours.body), theirs.title or ""
    same_words = _long_words(our_title) == _long_words(their_title)

    # Two titles of only short words agree in OONI's sense, whatever they say.
    titles_agree = (
        bool(our_title) and same_words and (bool(_long_words(our_title)) or our_title == their_title)
    )
    headers_agree = our_names == their_names or bool(shared - _FRAMING_HEADERS if length is False else shared)
    lengths_agree = share > LENGTH_FACTOR or our_length == their_length
    return Comparison(
        body_proportion=0 if length is None else share,
        body_length_match=length,
        status_code_match=status,
        headers_match=our_names == their_names or bool(shared),
        title_match=same_words if our_title and not ours.truncated else None,
        alike=bool(status) and (lengths_agree or headers_agree or titles_agree),
    )


def _long_words(title: str) -> set[str]:
    return {word.lower() for word in title.split(" ") if len(word.encode("utf-8", "replace")) >= WORD_BYTES}
