"""Where the benchmarks find the public data, which is not part of this repository."""

import os
from pathlib import Path

_DATA = Path(os.environ.get("THINKWATT_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def data_file(name: str) -> Path:
    if not (_DATA / name).is_file():
        raise SystemExit(f"this benchmark needs the public data file {name} under {_DATA}")
    return _DATA / name
