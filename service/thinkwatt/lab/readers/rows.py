"""Cut delimited text into rows: by pyarrow where they are plain, and by the csv module where they are not."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.numerals import split_numeral
from thinkwatt.lab.readers.stamps import parse_stamp

MAX_CELL_CHARACTERS = 2**24
_BLOCK_CHARACTERS = 2**18
# The end of a file is always read whole and by row, as it may hold totals and remarks.
_TAIL_CHARACTERS = 2**14

Row = list[str]


@dataclass(slots=True)
class Scanner:
    text: str
    delimiter: str
    source: str
    position: int = 0
    line: int = 1

    @property
    def left(self) -> int:
        return len(self.text) - self.position

    def rows(self, count: int) -> dict[int, Row]:
        """At least `count` more rows, by line. They do not end within a title."""
        csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_CHARACTERS))
        rows, line = {}, self.line
        try:
            for cells in csv.reader(self._lines(), delimiter=self.delimiter, skipinitialspace=True):
                if self.line > line + 1 and _swallowed_rows(cells, self.delimiter):
                    raise csv.Error("a quote is opened and not closed")
                if any(row := list(map(clean, cells))):
                    rows[line] = row
                line, over = self.line, len(rows) - count
                if over >= 0 and self.left > _TAIL_CHARACTERS and (over > 400 or any(map(parse_stamp, row))):
                    break
        except csv.Error as error:
            raise InputError(f"{self.source}, line {line}: {error}; check the quotes on that line") from None
        return rows

    def plain(self, width: int, key: int, wanted: int) -> list[Cells] | None:
        """The next block as `wanted` columns, if each line has `width` cells and a digit opens `key`."""
        size = min(_BLOCK_CHARACTERS, self.left - _TAIL_CHARACTERS)
        end = self.text.rfind("\n", self.position, self.position + max(size, 0))
        block, names = self.text[self.position : end + 1], list(map(str, range(width)))
        if block[:1] == "#" or any(mark[-1] in block and mark in block for mark in ("\n#", "'", '="', ' "')):
            return None
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block.encode()),
                arrow_csv.ReadOptions(column_names=names, use_threads=False),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != block.count("\n") or str(table[-1][-1]).endswith("\n"):
            return None
        trim = pc.ascii_trim_whitespace if block.isascii() else pc.utf8_trim_whitespace
        columns = list(map(trim, table.columns))
        led = pc.all(pc.ascii_is_decimal(pc.utf8_slice_codeunits(columns[key], 0, 1))).as_py()
        if not led or any(pc.max(column).as_py() for column in columns[wanted:]):
            return None
        self.position, self.line = end + 1, self.line + len(table)
        return [Cells(columns[i] if i < width else [""] * len(table)) for i in range(wanted)]

    def _lines(self) -> Iterator[str]:
        while (start := self.position) < len(self.text):
            self.position, self.line = self.text.find("\n", start) + 1 or len(self.text), self.line + 1
            yield self.text[start : self.position]


def is_value(cell: str) -> bool:
    return split_numeral(cell) is not None or parse_stamp(cell) is not None


def clean(cell: str) -> str:
    """Trim, and undo the ways in which spreadsheets are made to keep a cell as text."""
    cell = cell.strip()
    if cell[:1] in "='":
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1].strip()
        if cell.startswith("'") and (cell.endswith("'") or is_value(cell[1:])):
            return cell.strip("' ")
    return cell


def _swallowed_rows(cells: Row, delimiter: str) -> bool:
    """Whether a cell that spans lines is really the rows after a stray quote."""
    for cell in cells:
        inner = [line.split(delimiter) for line in islice(filter(None, cell.split("\n")[1:]), 5)]
        if inner and all(len(row) >= max(len(cells), 2) and any(map(is_value, row)) for row in inner):
            return True
    return False
