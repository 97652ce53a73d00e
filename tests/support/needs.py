"""What a test needs from the machine. A lack skips the test, but in CI it fails."""

import os
import shutil
from pathlib import Path
from unittest import SkipTest

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"


def lacking(advice):
    if os.environ.get("CI"):
        raise AssertionError(f"CI lacks something: {advice}")
    raise SkipTest(advice)


def program(name, package=None):
    """The path of a program that the Debian package provides."""
    path = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    return path or lacking(f"{name} is missing: apt-get install {package or name}")


def system_file(path, package):
    return Path(path) if Path(path).exists() else lacking(f"{path} is missing: apt-get install {package}")


def shared_data(name):
    """Other projects' test data, which is kept outside this repository."""
    path = Path(os.environ.get("WAYPOST_TEST_DATA") or ROOT.parent / "shared" / "data") / name
    if not path.exists():
        lacking(f"{name} is missing: put it in a folder named by WAYPOST_TEST_DATA (docs/contributing.rst)")
    return path
