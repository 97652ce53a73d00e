import pytest

from tests.support.tor import TorNetwork


@pytest.fixture(scope="session")
def tor_network(tmp_path_factory):
    """The private Tor network. Mark its users ``xdist_group("tor")``, so that only one is started."""
    with TorNetwork(tmp_path_factory.mktemp("tor")) as network:
        yield network
