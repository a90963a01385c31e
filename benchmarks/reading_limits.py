"""Peak memory on files that are just within the readers' limits, the cheapest kind and the dearest ones."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.reading import THINKWATT, measure
from thinkwatt.lab.readers.decoding import MAX_CELLS, MAX_ROWS

# A name, the header, a row, the number of rows, and the step in milliseconds.
FILES = (
    ("CSV", "time,W,a,b,c,d,e,f,g,h\n", "{at},{w},1,2,3,4,5,6,7,8\n", MAX_ROWS - 1, 10_000),
    ("CSV, no time or cell repeats", "time,pv\n", "{at},{w} W\n", MAX_ROWS - 1, 10_001),
    ("JSON Lines", "", '{{"time": "{at}", "W": {w}}}\n', MAX_CELLS // 5 // 2 * 9 // 10, 10_000),
)


def _rows(row: str, count: int, step_ms: int) -> Iterator[str]:
    for part in np.array_split(np.arange(count), 100):
        times = (np.datetime64("2023-01-01T00:00:00.000") + step_ms * part).astype(str)
        yield "".join(row.format(at=at, w=n / 100) for at, n in zip(times, part.tolist(), strict=True))


def main() -> None:
    print("| file | rows | size, MiB | CPU, s | peak, MiB |\n|---|---|---|---|---|")
    for name, header, row, count, step_ms in FILES:
        with TemporaryDirectory() as folder:
            path = Path(folder, "long")
            with path.open("w") as file:
                file.write(header)
                file.writelines(_rows(row, count, step_ms))
            _, _, cpu_s, peak_mib, _ = measure(path, *THINKWATT)
            size_mib = path.stat().st_size / 2**20
        print(f"| {name} | {count:,} | {size_mib:.0f} | {cpu_s:.0f} | {peak_mib:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
