"""A file's cells as text, by column, with the line that each row came from."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import BadCell, Ints, Mask, Notes, is_missing, key, listing, quoted
from thinkwatt.lab.readers.decoding import LEGACY_ASSUMED
from thinkwatt.lab.readers.numerals import Convention, marks_proven, parse_numbers, split_numeral
from thinkwatt.lab.readers.units import without_unit

_TRUE = "1 1.0 1,0 true t yes y on x ✓ wahr ja vrai oui verdadero sí si vero waar"
_FALSE = "0 0.0 0,0 false f no n off falsch nein faux non falso onwaar nee"
_BOOLEANS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)


@dataclass(frozen=True, slots=True)
class Table:
    """Columns are found ignoring case, spaces and punctuation, and with or without a unit after the name.

    `lines` holds each row's line in the file, from 1 (in Parquet and JSON arrays, its row). `headings` holds
    the other header cells of a column, such as its unit, and `remarks` the text above and below the table.
    `blocks` holds the lines of any further headers, each of which starts a block of rows.
    """

    source: str
    format: str
    cells: Mapping[str, Sequence[str]]
    lines: Ints
    notes: Notes
    headings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    delimiter: str = ","
    decimal_mark: str | None = None
    blocks: Sequence[int] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.cells)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return bool(matching(name, self.columns))

    def find(self, *names: str) -> str | None:
        """The column for the first of `names` that the file has."""
        for name in names:
            found = matching(name, self.columns)
            if len(found) > 1:
                raise self.error(f"{quoted(name)} could be any of the columns {listing(found)}")
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> str:
        if column := self.find(*names):
            return column
        raise InputError(f"{self.source} has no column {quoted(names[0])}; it has {listing(self.columns)}")

    def where(self, row: int) -> str:
        """The start of an error message about a row."""
        return f"{self.source}, {self.notes.row_name} {self.lines[row]}"

    def error(self, problem: str, row: int | None = None) -> InputError:
        return InputError(f"{self.source if row is None else self.where(row)}: {problem}")

    def text(self, name: str) -> list[str]:
        with self.reading(name) as cells:
            if LEGACY_ASSUMED in self.notes.assumptions:
                # Western text seldom has three accented letters in a row; other scripts misread as it do.
                for cell in filter(re.compile(r"[^\x00-\x7f]{3}|\ufffd").search, cells):
                    raise BadCell(cell, "is neither UTF-8 nor Windows-1252; pass --encoding, such as cp1251")
            return list(cells)

    def numbers(self, name: str, *, whole: bool = False) -> Floats:
        """NaN where a cell is empty; 10% is 0.1. `whole` is for counts: 1,234 and 1.234 are both 1234."""
        values, units = self.quantities(name, whole=whole)
        with self.reading(name) as cells:
            for cell, unit in units.items():
                if unit != "%":
                    raise BadCell(cell, "is not a plain number; remove what follows the digits")
            if units:
                values[[cell in units for cell in cells]] /= 100
            if whole and (broken := np.flatnonzero(values % 1 > 0)).size:
                raise BadCell(cells[broken[0]], "is not a whole number")
        return values

    def quantities(self, name: str, *, whole: bool = False) -> tuple[Floats, dict[str, str]]:
        """The numbers as written, and the unit of each distinct cell that carries one."""
        convention = Convention(self.decimal_mark, self.delimiter, self._mark_of_file, whole)
        with self.reading(name) as cells:
            return parse_numbers(cells, convention, self.notes)

    def booleans(self, name: str, *, default: bool | None = None) -> Mask:
        """An empty cell takes `default`, and is an error without one."""
        with self.reading(name) as cells:
            values = {cell: default if is_missing(cell) else _boolean(cell) for cell in dict.fromkeys(cells)}
            for cell, value in values.items():
                if value is None:
                    raise BadCell(cell, "is neither true nor false; write true or false, yes or no, 1 or 0")
            return np.array([values[cell] for cell in cells], dtype=np.bool_)

    def sample(self, column: str, size: int = 200) -> list[str]:
        """Filled cells from all over a column."""
        cells = self.cells[column]
        picked = [cell for cell in cells[:: max(1, len(cells) // size) | 1] if not is_missing(cell)]
        return picked or [cell for cell in Cells(cells).distinct()[0] if not is_missing(cell)][:size]

    def is_numeric(self, column: str) -> bool:
        sample = self.sample(column)
        return 2 * sum(split_numeral(cell) is not None for cell in sample) >= max(len(sample), 1)

    def take(self, keep: Mask) -> Self:
        if keep.all():
            return self
        cells = {name: Cells(column).take(np.flatnonzero(keep)) for name, column in self.cells.items()}
        return replace(self, cells=cells, lines=self.lines[keep])

    @contextmanager
    def reading(self, name: str) -> Iterator[Sequence[str]]:
        """Yield a column's cells, and give any BadCell its place in the file."""
        column = self.require(name)
        cells = self.cells[column]
        try:
            yield cells
        except BadCell as bad:
            row = next((row for row, cell in enumerate(cells) if cell == bad.cell), None)
            raise self.error(f"{quoted(bad.cell)} in {quoted(column)} {bad.problem}", row) from None

    def _mark_of_file(self) -> str | None:
        numeric = filter(self.is_numeric, self.columns)
        marks = marks_proven(cell for column in numeric for cell in self.sample(column))
        return marks.pop() if len(marks) == 1 else None


def matching(name: str, names: Sequence[str]) -> list[str]:
    """The names that fit best: exactly, then loosely, then without a unit or a nested field's parent."""
    if name in names:
        return [name]
    wanted = key(name)
    if not wanted:
        return []
    unnumbered = [re.sub(r" #\d+$", "", each) for each in names]
    for forms in (
        names,
        unnumbered,
        map(without_unit, unnumbered),
        (without_unit(each).rpartition(".")[2] for each in unnumbered),
    ):
        if found := [each for each, form in zip(names, forms, strict=True) if key(form) == wanted]:
            return found
    return []


def distinct_names(names: Sequence[str]) -> list[str]:
    """Name blank columns by position, and number those that share a name."""
    named = [" ".join(name.split()) or f"column {index}" for index, name in enumerate(names, 1)]
    totals, seen = Counter(named), Counter[str]()
    result = []
    for name in named:
        seen[name] += 1
        result.append(f"{name} #{seen[name]}" if totals[name] > 1 else name)
    return result


def _boolean(cell: str) -> bool | None:
    return _BOOLEANS.get(re.sub(r"(?<=^[01])[.,]0+$", "", cell.lower()))
