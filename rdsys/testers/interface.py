"""What the backend asks of a tester."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from twisted.internet.defer import Deferred
from zope.interface import Interface

BATCH_LINES = 25
MAX_ERROR_CHARACTERS = 200

_PLAIN_WORD = re.compile(r"[(\"']?(?:[A-Za-z_'-]{1,24}|obfs[234]\w{0,5}|\d{1,3}%?)[)\"']?[.,:;!]?")


class TesterError(Exception):
    """The tester itself failed, which says nothing about any bridge. The message is safe to log."""

    # pytest would collect a class with this name.
    __test__ = False


@dataclass(frozen=True, slots=True)
class Verdict:
    functional: bool
    # In seconds since the epoch. A tester may answer from its cache, but never from the future.
    tested_at: float
    # The bridge's bandwidth over the average bridge's, from a tester that measures it.
    ratio: float | None = None
    # Why it failed, in one line with no address, so that the bridge's operator may be shown it.
    error: str | None = None


class ITester(Interface):
    def test(lines: Sequence[str]) -> Deferred[Mapping[str, Verdict]]:
        """Test up to `BATCH_LINES` bridge lines, within a deadline of the tester's own.

        A line that this tester cannot judge is left out. Fails with `TesterError`, and can be cancelled.
        """


def plain_words(message: str) -> str:
    """Another program's message may quote a bridge line, so only its ordinary words are kept."""
    words = (word if _PLAIN_WORD.fullmatch(word) else "…" for word in message[:2000].split())
    return re.sub(r"…( …)+", "…", " ".join(words))[:MAX_ERROR_CHARACTERS]
