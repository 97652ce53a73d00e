from contextlib import ExitStack, closing

import pytest

from tests.ooniprobe_ctl.simulation.authority import Authority
from tests.ooniprobe_ctl.simulation.internet import Internet
from tests.ooniprobe_ctl.simulation.servers import DnsServer, TcpServer
from tests.support.daemons import Daemons


def _closing_all(kind):
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(closing(kind(*arguments)))


@pytest.fixture
def serve():
    """Starts a `TcpServer`."""
    yield from _closing_all(TcpServer)


@pytest.fixture
def serve_dns():
    """Starts a `DnsServer`."""
    yield from _closing_all(DnsServer)


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path / "authority.pem")


@pytest.fixture
def internet(tmp_path):
    with Internet(tmp_path) as built:
        yield built


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """ooni-helpers on loopback with --allow-private. Its resolver serves ``lab.zone``."""
    with closing(DnsServer({})) as resolver, Daemons(tmp_path_factory.mktemp("lab")) as daemons:
        daemon = daemons.start("ooni-helpers", "--allow-private", "--resolver", resolver.address)
        listed = daemon.request("GET", "/api/v1/test-helpers").json()
        daemon.zone, daemon.asked = resolver.zone, resolver.asked
        daemon.addresses = {name: choices[0]["address"] for name, choices in listed.items()}
        yield daemon
