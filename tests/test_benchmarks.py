"""Each benchmark still runs. Nothing here judges a figure."""

import subprocess
import sys

import pytest

from benchmarks.__main__ import available
from benchmarks.harness import Figure
from tests.support.needs import ROOT, program


@pytest.mark.parametrize("name", available())
def test_smoke_run(name):
    if "redis" in name:
        program("redis-server")
    command = [sys.executable, "-m", "benchmarks", "--smoke", name]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    heading, _, *figures = result.stdout.strip().splitlines()
    assert heading.startswith(name)
    assert figures


def test_a_bound_is_read_in_the_figures_direction():
    assert Figure("cost", 1).reaches(2)
    assert not Figure("rate", 1, higher_is_better=True).reaches(2)
