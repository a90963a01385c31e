"""Exports with a column for each time, and a row for each day or sensor."""

from dataclasses import replace

import numpy as np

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
    labels = [
        name
        for name in table.columns
        if name not in times and (not table.is_numeric(name) or all(map(parse_stamp, table.sample(name))))
    ]
    first = next(iter(times))
    value = "value" + first.removeprefix(times[first])
    cells = {name: [cell for cell in table.cells[name] for _ in times] for name in labels}
    cells["time in the header"] = list(times.values()) * len(table)
    cells[value] = [cell for row in zip(*(table.cells[name] for name in times), strict=True) for cell in row]
    table.notes.assume(f"the {len(times)} columns named for times were read as rows")
    headings = {**table.headings, value: table.headings.get(first, ())}
    return replace(table, cells=cells, lines=np.repeat(table.lines, len(times)), headings=headings)
