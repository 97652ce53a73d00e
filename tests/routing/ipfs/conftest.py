import pytest

from tests.routing.ipfs.rig import Rig
from tests.support.postgres import engine, postgres  # noqa: F401


@pytest.fixture
def rig():
    """For behaviour in which the database plays no part."""
    return Rig()


@pytest.fixture
def stored(engine):  # noqa: F811
    """A rig on each real engine in turn."""
    rig = Rig(engine.location)
    yield rig
    rig.database.stopService()
