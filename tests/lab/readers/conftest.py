import pytest

from thinkwatt.lab.readers import read_supply


@pytest.fixture
def write(tmp_path):
    def write(content, name="export.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def supply(write):
    return lambda content, **flags: read_supply(write(content), **flags)
