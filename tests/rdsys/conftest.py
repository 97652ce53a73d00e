import pytest
from twisted.logger import formatEvent, globalLogPublisher

from tests.rdsys.rig import Rig
from tests.support.postgres import engine, postgres  # noqa: F401


@pytest.fixture
def log():
    """The lines logged in this process, none of which may report an unexpected error."""
    lines, failures = [], []

    def observe(event):
        lines.append(formatEvent(event))
        if "log_failure" in event:
            failures.append(event["log_failure"].getTraceback())

    globalLogPublisher.addObserver(observe)
    yield lines
    globalLogPublisher.removeObserver(observe)
    assert failures == []


@pytest.fixture
def rig(tmp_path, log):
    return Rig(tmp_path)
