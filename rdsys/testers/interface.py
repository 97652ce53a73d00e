"""What the backend asks of a tester."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from twisted.internet.defer import Deferred
from zope.interface import Interface

BATCH_LINES = 25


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
