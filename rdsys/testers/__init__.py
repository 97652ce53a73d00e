"""Ways to find out whether a bridge works: bridgestrap, onbasca, or a tor of our own."""

from rdsys.testers.interface import BATCH_LINES, ITester, TesterError, Verdict

__all__ = ["BATCH_LINES", "ITester", "TesterError", "Verdict"]
