"""The systemd units, as systemd's own checkers see them. tests/interop/test_systemd.py runs them."""

import re
import subprocess

import pytest

from tests.support.needs import ROOT, program
from waypost.cli import DAEMONS

DEPLOY = ROOT / "deploy"


def analyze(*arguments):
    return subprocess.run([program("systemd-analyze", "systemd"), *arguments], capture_output=True, text=True)


def unit(command):
    return DEPLOY / f"waypost-{command}.service"


def test_systemd_has_nothing_to_say_of_any_unit():
    result = analyze("verify", *map(unit, DAEMONS), *DEPLOY.glob("*.socket"))
    # An unknown key is only a warning, and the machine's own units may cause others.
    remarks = [line for line in result.stderr.splitlines() if "waypost" in line]
    assert (result.returncode, remarks) == (0, [])


@pytest.mark.parametrize("command", DAEMONS)
def test_exposure_is_two_or_less(command):
    report = analyze("security", "--offline=true", unit(command)).stdout
    assert float(re.search(r"Overall exposure level for \S+: ([\d.]+)", report)[1]) <= 2.0


@pytest.mark.parametrize("command", DAEMONS)
def test_the_units_differ_only_where_they_must(command):
    def shared_lines(name):
        own = ("#", "Description=", "After=", "ExecStart=", "RestrictAddressFamilies=")
        lines = unit(name).read_text().replace(name, "NAME").splitlines()
        return [line for line in lines if not line.startswith(own)]

    assert shared_lines(command) == shared_lines("snowflake-broker")
