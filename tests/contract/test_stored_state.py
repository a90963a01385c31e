import gzip
import json
from pathlib import Path

import pytest

from tests.support.redis import Redis
from tests.support.service import Service
from thinkwatt.store.codec import FORMAT_VERSION


def assert_holds(recorded, answer):
    """Later releases may add fields."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(value, answer[key])
    elif isinstance(recorded, list):
        for value, other in zip(recorded, answer, strict=True):
            assert_holds(value, other)
    else:
        assert answer == pytest.approx(recorded, abs=1e-6)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_state_and_site_file_of_every_format_version_open_whole(tmp_path, version):
    folder = Path(__file__).parent / f"state-v{version}"
    (tmp_path / "state").mkdir()
    (tmp_path / "state/state.sqlite3").write_bytes(
        gzip.decompress((folder / "state.sqlite3.gz").read_bytes())
    )
    with Service(tmp_path, (folder / "site.toml").read_text(), "replay") as service:
        for path, recorded in json.loads((folder / "answers.json").read_text()).items():
            assert_holds(recorded, service.get(path))
        assert service.post("/v1/tasks/old-released/settle", {"tokens": 10})["state"] == "settled"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_the_state_of_every_format_version_opens_whole_from_redis(tmp_path, version):
    folder = Path(__file__).parent / f"state-v{version}"
    (tmp_path / "dump.rdb").write_bytes(gzip.decompress((folder / "dump.rdb.gz").read_bytes()))
    with (
        Redis(tmp_path, "--appendonly", "no") as redis,
        Service(tmp_path / "service", (folder / "site.toml").read_text(), "replay", redis.url) as service,
    ):
        # The second start reads the snapshot that this release has written over the old one.
        for _ in range(2):
            for path, recorded in json.loads((folder / "answers.json").read_text()).items():
                assert_holds(recorded, service.get(path))
            service.stop()
            service.start()
        assert service.post("/v1/tasks/old-released/settle", {"tokens": 10})["state"] == "settled"
