"""NEM12, the Australian market's meter data: a 200 record opens a channel, and each 300 record is a day."""

from itertools import repeat
from typing import Any

import numpy as np

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import Notes
from thinkwatt.lab.readers.decoding import require_size
from thinkwatt.lab.readers.rows import Scanner
from thinkwatt.lab.readers.table import Table

_COLUMNS = ("date", "time", "series", "value", "unit")
_CHANNELS = {"B": "generation", "E": "consumption", "K": "reactive load", "Q": "reactive load"}


def read_nem12(text: str, source: str, notes: Notes) -> Table:
    delimiter = max(",;\t", key=text.count)
    require_size(source, rows=text.count(delimiter))
    rows: list[tuple[Any, ...]] = []
    channel, unit, step = "", "", 0
    for line, record in Scanner(text, delimiter, source).rows(len(text)).items():
        if record[0] == "200" and len(record) > 8:
            channel = f"{record[1]} {record[4]} {_CHANNELS.get(record[4][:1], '')}".strip()
            unit, step = record[7], int(record[8]) if record[8] in ("1", "5", "10", "15", "30", "60") else 0
        elif record[0] == "300" and step and "".join(record[2 + 1440 // step :])[:1].isalpha() and record[1]:
            # Market time is ten hours ahead of UTC all year.
            clocks = (f"{minute // 60:02}:{minute % 60:02}+10:00" for minute in range(0, 1440, step))
            rows += zip(repeat(line), repeat(record[1]), clocks, repeat(channel), record[2:], repeat(unit))
        elif record[0] not in ("100", "400", "500", "900"):
            raise InputError(f"{source}, line {line}: this NEM12 record is incomplete; export the file again")
    cells = {name: Cells([row[index] for row in rows]) for index, name in enumerate(_COLUMNS, 1)}
    return Table(source, "NEM12", cells, np.array([row[0] for row in rows]), notes, decimal_mark=".")
