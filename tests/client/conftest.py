import pytest

from tests.client.parts import ONE_AT_A_TIME, Blocking
from tests.support.service import Service
from thinkwatt_client import Client


@pytest.fixture(params=[Client, Blocking], ids=["sync", "async"])
def connect(request):
    made = []

    def connect(*args, **options):
        made.append(request.param(*args, **options))
        return made[-1]

    yield connect
    for client in made:
        client.close()


@pytest.fixture(scope="session")
def narrow(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("narrow"), ONE_AT_A_TIME) as service:
        yield service
