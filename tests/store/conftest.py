from secrets import token_hex

import pytest

from tests.support.redis import Redis
from thinkwatt.store.open import open_log


@pytest.fixture
def anyio_backend():
    return "asyncio", {"use_uvloop": True}


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def name():
    return token_hex(4)


@pytest.fixture(params=["sqlite", "redis"])
def state(request, tmp_path):
    return (
        str(tmp_path / "state") if request.param == "sqlite" else request.getfixturevalue("shared_redis").url
    )


@pytest.fixture
async def opened(name):
    """Opens logs of one site, and closes those that the test leaves open."""
    logs = []

    async def opener(state, site=name):
        logs.append(await open_log(str(state), site))
        return logs[-1]

    yield opener
    for log in logs:
        await log.close()
