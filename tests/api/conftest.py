import pytest

from tests.support.service import Service


@pytest.fixture(scope="module")
def paper_service(tmp_path_factory):
    """The paper's site on the wall clock, shared by a module's tests."""
    with Service(tmp_path_factory.mktemp("service")) as service:
        yield service
