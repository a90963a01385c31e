import pytest

from tests.batches.parts import Batches, Site, serving_engine, site_file

ALIASES = """
[aliases.careful]
task_class = "quiz"
tolerance = 0.1
fallback = "slow"
fallback_params = { max_tokens = 33 }
"""


@pytest.fixture(scope="session")
def shared_engine():
    with serving_engine() as engine:
        yield engine


@pytest.fixture
def engine(shared_engine):
    shared_engine.reset()
    return shared_engine


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """It releases every task on arrival."""
    with Site(tmp_path_factory.mktemp("site"), site_file(model="context_tokens = 2000")) as service:
        yield service


@pytest.fixture(scope="session")
def aliases(tmp_path_factory):
    path = tmp_path_factory.mktemp("aliases") / "aliases.toml"
    path.write_text(ALIASES)
    return path


@pytest.fixture(scope="session")
def batches(tmp_path_factory, site, shared_engine, aliases):
    args = ["--concurrency", "4", "--default-max-tokens", "500", "--aliases", aliases]
    env = {"THINKWATT_UPSTREAM_KEY": "engine-key"}
    with Batches(tmp_path_factory.mktemp("batches"), site.url, shared_engine.url, args, env) as server:
        yield server
