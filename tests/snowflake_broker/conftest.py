import pytest

from tests.snowflake_broker.worlds import LocalWorld, RedisWorld
from tests.support.redis import RedisServer


@pytest.fixture
def redis(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server


@pytest.fixture(scope="module")
def module_redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def make_redis_world(module_redis):
    worlds = []

    def make(**rules):
        if worlds:
            worlds.pop().close()
        worlds.append(RedisWorld(module_redis, **rules))
        return worlds[0]

    yield make
    for world in worlds:
        world.close()


@pytest.fixture(params=["local", "redis"])
def make_world(request):
    return LocalWorld if request.param == "local" else request.getfixturevalue("make_redis_world")


@pytest.fixture
def world(make_world):
    return make_world()
