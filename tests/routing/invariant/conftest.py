import pytest

from tests.routing.invariant.servers import Server
from tests.support.postgres import engine, postgres  # noqa: F401


@pytest.fixture
def serve():
    """Starts real servers, and stops them afterwards."""
    started = []

    def start(*arguments, **options):
        started.append(Server(*arguments, **options))
        return started[-1]

    yield start
    for server in started:
        server.die()
