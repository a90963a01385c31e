"""Real parts that tests need: absent, they skip the test, or fail it under CI=true."""

import os
import shutil
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("THINKWATT_TEST_DATA", ROOT.parent / "shared" / "data"))


def missing(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def data_file(name):
    path = DATA / name
    if not path.is_file():
        missing(f"the public data file {name} is not under {DATA}")
    return path


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        missing(f"{name} is not installed")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Server:
    """A context manager around a subclass's `start` and `__exit__`. A failed start leaves no process."""

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise
