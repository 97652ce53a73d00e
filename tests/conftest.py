import pytest
from twisted.trial.unittest import TestCase

from tests.support import network
from tests.support.daemons import Daemons

network.isolate()


def pytest_collection_modifyitems(items):
    # A trial TestCase that awaits the reactor fails once pytest-twisted has run any function.
    items.sort(key=lambda item: not issubclass(getattr(item, "cls", None) or object, TestCase))


@pytest.fixture
def daemons(tmp_path):
    """Starts real daemons, stops them afterwards, and fails if one logged a traceback."""
    with Daemons(tmp_path) as started:
        yield started
