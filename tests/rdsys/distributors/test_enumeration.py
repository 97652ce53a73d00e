"""The simulation of a censor, and the figures that the manual takes from it."""

import pytest

from benchmarks.enumeration import CASES, NETWORKS, percentages
from tests.support.docs import page_text


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_manual_gives_what_the_simulation_finds(case):
    (row,) = (
        line for line in page_text("bridge-enumeration").splitlines() if line.startswith(f"{case.name}  ")
    )
    found = [f"{share:.3g}%" for networks in NETWORKS for share in percentages(case, networks)]
    assert row.removeprefix(case.name).split() == found
