"""Files long enough to be read in blocks, and the limits of size."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from thinkwatt.errors import InputError
from thinkwatt.lab.readers import decoding, read_table, rows

START = datetime(2024, 10, 25, tzinfo=UTC)
COUNT = 6000
WATTS = np.arange(COUNT) % 1013 + 0.25


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(rows, "_BLOCK_CHARACTERS", 4096)


def lines(spelling="{:%F %R};{}"):
    times = ((START + timedelta(minutes=n)).astimezone(ZoneInfo("Europe/Berlin")) for n in range(COUNT))
    return ["time;W", *map(spelling.format, times, WATTS)]


@pytest.mark.parametrize(
    "spelling",
    [
        "{:%FT%T%z};{}",
        "{:%F %T %Z%z};{};",
        '"{:%-m/%-d/%Y %-I:%M %p}";"{}"',
        "{:%d %m %Y %-H:%M} ; {} ",
        "{:%b %-d, %Y %R};{}",
        "{:%R %d.%m.%y};{} W",
        '="{:%Y%m%d:%H%M}";{}',
    ],
)
def test_long_files_give_each_minute_through_a_clock_change(supply, spelling):
    read = supply("\n".join(lines(spelling)))
    np.testing.assert_array_equal(read.edges_s, START.timestamp() + 60 * np.arange(COUNT + 1))
    np.testing.assert_array_equal(read.energy_j, 60 * WATTS)


@pytest.mark.parametrize("extra", ["", ";", "# restarted;1", "Total;99", "time;W", "Page 2\ntime;W"])
def test_a_stray_row_deep_in_a_file_is_left_out_and_lines_still_count(write, extra):
    text = lines()
    text.insert(2500, extra)
    table = read_table(write("\n".join(text)))
    np.testing.assert_array_equal(table.numbers("W"), WATTS)
    assert table.lines[-1] == COUNT + 2 + extra.count("\n")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-10-26 25:00;1", "not a date"),
        ("2024-10-32 10:00;1", "not a date"),
        ("2024-10-26 19:39;1e", "is in 'e'"),
        ("2024-10-26 19:39;1,5", "decimal mark"),
        ("2024-10-26 19:39;1;2", "has 3 cells"),
        ('2024-10-26 19:39;"1', "quote"),
        (";1", "no time"),
    ],
)
def test_a_fault_deep_in_a_file_names_its_line(supply, row, cause):
    text = lines()
    text[2500] = row
    with pytest.raises(InputError, match=f"line 2501.*{cause}"):
        supply("\n".join(text))


def test_cells_with_line_breaks_may_straddle_blocks(write):
    notes = [f"one\n{n} two" if n % 700 == 699 else "plain" for n in range(COUNT)]
    table = read_table(write("n,note\n" + "".join(f'{n},"{note}"\n' for n, note in enumerate(notes))))
    assert table.text("note") == notes
    assert table.lines[-1] == 1 + COUNT + COUNT // 700


def test_an_oversize_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**40)
    with pytest.raises(InputError, match="over 268,435,456 bytes"):
        read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(("limit", "what"), [("MAX_ROWS", "rows"), ("MAX_CELLS", "cells")])
@pytest.mark.parametrize("text", ["a,b\n" + "1,2\n" * 20_000, '{"a": 1}\n' * 4000], ids=["csv", "json"])
def test_rows_and_cells_are_limited(write, monkeypatch, limit, what, text):
    monkeypatch.setattr(decoding, limit, 3000)
    with pytest.raises(InputError, match=f"over 3,000 {what}"):
        read_table(write(text))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_a_file_is_read_under_a_memory_cap_and_without_pandas(write):
    program = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9));"
        "import os; os.environ['OPENBLAS_NUM_THREADS'] = '1';"
        "from thinkwatt.lab.readers import read_supply;"
        "print(read_supply(sys.argv[1]).total_j, 'pandas' in sys.modules)"
    )
    command = [sys.executable, "-c", program, write("\n".join(lines()))]
    assert subprocess.check_output(command, text=True).split() == [str(60 * WATTS.sum()), "False"]
