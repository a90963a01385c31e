"""Exports with a column for each time, and a row for each day or sensor."""

from dataclasses import replace

import numpy as np

from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.decoding import require_size
from thinkwatt.lab.readers.stamps import parse_stamp
from thinkwatt.lab.readers.table import Table
from thinkwatt.lab.readers.units import without_unit

_FEWEST_TIMES = 3


def one_row_for_each_time(table: Table) -> Table:
    """The table itself, unless its columns are times. Other numbers, such as a day's total, go."""
    times = {name: name if parse_stamp(name) else without_unit(name) for name in table.columns}
    times = {name: time for name, time in times.items() if parse_stamp(time)}
    if len(times) < _FEWEST_TIMES:
        return table
    others = [name for name in table.columns if name not in times]
    labels = [n for n in others if not table.is_numeric(n) or all(map(parse_stamp, table.sample(n)))]
    first = next(iter(times))
    value = "value" + first.removeprefix(times[first])
    require_size(table.source, rows=len(table) * len(times), cells=len(table) * len(times) * len(labels))
    rows, places = np.divmod(np.arange(len(table) * len(times)), len(times))
    cells = {name: Cells(table.cells[name]).take(rows) for name in labels}
    cells["time in the header"] = Cells(list(times.values())).take(places)
    cells[value] = Cells(*(table.cells[name] for name in times)).take(places * len(table) + rows)
    table.notes.assume(f"the {len(times)} columns named for times were read as rows")
    headings = {**table.headings, value: table.headings.get(first, ())}
    return replace(table, cells=cells, lines=table.lines[rows], headings=headings)
