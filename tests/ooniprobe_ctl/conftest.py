import pytest

from tests.ooniprobe_ctl.lab import Lab, own_site


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("lab")) as started:
        yield started


@pytest.fixture
def site():
    with own_site() as server:
        yield server
