"""Reading a year of minutes, against pandas's `read_csv` with dates: time and memory, as ratios.

Each reading runs in a new process. `call` counts the one call, after the imports, and `process` counts
everything. Times are CPU time over all threads, which a busy machine disturbs less than the clock's.
pandas is told the layout and gives a frame. thinkwatt finds the layout and gives checked intervals.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

MINUTES = 525_600
ROUNDS = 5
THINKWATT = ("from thinkwatt.lab.readers import read_supply", "read_supply(path)", "read.total_j")

_MEASURE = """
import json, re, sys, time
def kib(name): return int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
{imports}
path, before_s, before_kib = sys.argv[1], time.process_time(), kib("VmRSS")
read = {call}
after_s, peak_kib = time.process_time(), kib("VmHWM")
print(json.dumps([after_s - before_s, (peak_kib - before_kib) / 1024, after_s, peak_kib / 1024, {total}]))
"""


@dataclass(frozen=True)
class Layout:
    name: str
    header: str
    row: str
    pandas_options: str = ""
    decimal: str = "."


LAYOUTS = (
    Layout("ISO times", "time,power_w", "{at:%Y-%m-%d %H:%M:%S},{w}"),
    Layout("ISO times in UTC", "time,power_w", "{at:%Y-%m-%dT%H:%M:%SZ},{w}"),
    Layout(
        "six columns", "time,site,power_w,voltage,temp,status", "{at:%F %T},North roof,{w},230.{n},2{n},ok"
    ),
    Layout("German", "time;power_w", "{at:%d.%m.%Y %H:%M};{w}", "sep=';', decimal=',', dayfirst=True", ","),
    Layout("US, quoted", "time,power_w", '"{at:%m/%d/%Y %I:%M %p}","{w}"', "date_format='%m/%d/%Y %I:%M %p'"),
)


def _rows(layout: Layout) -> Iterator[str]:
    start, minutes = datetime(2023, 1, 1, tzinfo=UTC), np.arange(MINUTES)
    sun = np.maximum(0, -np.cos(minutes / 1440 * 2 * np.pi))
    yield layout.header + "\n"
    for minute, watts in enumerate(5000 * sun * np.random.default_rng(0).uniform(0.2, 1, MINUTES)):
        written = f"{watts:.2f}".replace(".", layout.decimal)
        yield layout.row.format(at=start + timedelta(minutes=minute), w=written, n=minute % 10) + "\n"


def measure(path: Path, imports: str, call: str, total: str) -> list[float]:
    """CPU seconds and peak MiB of the call, the same of the whole process, and the total in joules."""
    command = [sys.executable, "-c", _MEASURE.format(imports=imports, call=call, total=total), str(path)]
    command[1:1] = ["-X", f"pycache_prefix={path.parent}"]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    figures: list[float] = json.loads(subprocess.check_output(command, env=environment))
    return figures


def main() -> None:
    print("| layout | call, s | call, MiB | process, s | process, MiB |\n|---|---|---|---|---|")
    for layout in LAYOUTS:
        call = f"pandas.read_csv(path, parse_dates=['time'], {layout.pandas_options})"
        theirs = (
            "import pandas",
            call,
            "60 * float(read.set_index('time').power_w.resample('D').sum().sum())",
        )
        with TemporaryDirectory() as folder:
            path = Path(folder, "year.csv")
            path.write_text("".join(_rows(layout)))
            rounds = [(measure(path, *THINKWATT), measure(path, *theirs)) for _ in range(1 + ROUNDS)]
        # The first round compiles both programs, as installing them would.
        mine, other = np.median(rounds[1:], axis=0)
        if not np.isclose(mine[-1], other[-1], rtol=1e-9):
            raise SystemExit(f"{layout.name}: the totals differ, {mine[-1]} J and {other[-1]} J")
        cells = (f"{a:.3g} / {b:.3g} = {a / b:.2f}" for a, b in zip(mine[:-1], other[:-1], strict=True))
        print(f"| {layout.name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
