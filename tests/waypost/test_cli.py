import subprocess

import pytest

from daemonkit import VERSION
from tests.support.daemons import BIN, run_waypost
from waypost.cli import DAEMONS

TOOLS = ["demo", "probe", "judge", "provide", "find", "rdsys check", "migrate"]


def test_help_lists_every_command():
    listed = [line[:21].strip() for line in run_waypost("--help").stdout.splitlines() if line[22:].strip()]
    assert {*DAEMONS, *TOOLS} <= set(listed)


@pytest.mark.parametrize("command", [*DAEMONS, *TOOLS])
def test_each_command_has_help(command):
    result = run_waypost(*command.split(), "--help")
    assert (result.returncode, result.stderr) == (0, "")
    assert "usage:" in result.stdout.lower()


def test_version():
    assert run_waypost("--version").stdout == f"waypost {VERSION}\n"


def test_an_unknown_command_gets_one_line():
    result = run_waypost("snowflake")
    assert result.returncode == 1
    assert result.stderr == "waypost: there is no command 'snowflake'; see waypost --help\n"


def test_a_reader_that_leaves_causes_no_traceback():
    with subprocess.Popen(
        [BIN / "waypost", "--help"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141
