"""Find the table in delimited text: its separator, its header among title and unit rows, and its end."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import numpy as np

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import Notes, is_missing, key
from thinkwatt.lab.readers.numerals import split_numeral
from thinkwatt.lab.readers.stamps import names_time, parse_stamp
from thinkwatt.lab.readers.table import Table, distinct_names
from thinkwatt.lab.readers.units import is_unit

MAX_CELL_CHARACTERS = 2**24
_HEAD_ROWS = 400
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SUMMARY = re.compile(
    r"(grand |sub-?)?(total\w*|totaal|sum|summe|somme|suma|gesamt\w*|average|avg|mean|min(imum)?|max(imum)?"
    r"|合计|总计|合計)([ :(].*)?",
    re.IGNORECASE,
)
_SAMPLING = {"analog", "counter", "status", "avg", "smp", "tot", "min", "max"}

Row = list[str]


@dataclass(frozen=True, slots=True)
class _Shape:
    """The body's usual width, and which of its columns hold numbers or times, and times alone."""

    width: int
    values: list[int]
    stamps: list[int]

    def is_label(self, row: Row) -> bool:
        if any(index < len(row) and parse_stamp(row[index]) for index in self.stamps):
            return False
        if sum(parse_stamp(row[index]) is not None for index in self.values[-3:] if index < len(row)) == 3:
            return True
        cells = [row[index] for index in self.values if index < len(row) and not is_missing(row[index])]
        return 2 * sum(map(_is_value, cells)) <= len(cells) and any(
            not _is_value(cell) for cell in row if cell
        )


def read_delimited(text: str, source: str, encoding: str, notes: Notes) -> Table:
    declared = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    delimiter = declared[1] if declared and declared[1] in _DELIMITERS else _delimiter(text)
    rows, lines = _rows(text, delimiter, source)
    if not rows:
        raise InputError(f"{source} is empty")
    if len(rows) > 1 and max(map(len, rows)) == 1:
        rows, delimiter = _split_again(rows, delimiter)
    shape = _shape(rows)
    top, header, start = _header(rows, shape)
    end = len(rows)
    while end > start and _is_footer(rows[end - 1], shape):
        end -= 1
    notes.repair("left out a total or remark below the table", lines[end:])
    if end == len(rows) > start + 2 and not text.endswith("\n") and _is_cut(rows[start:]):
        end -= 1
        notes.repair("left out a last row that was cut short", lines[end:])
    titles = [] if header is None else [rows[header][0].lstrip("# "), *rows[header][1:]]
    width = max(len(titles), shape.width if header is None else 0)
    kept = _body(rows, lines, range(start, end), shape, notes)
    for index in kept:
        row = rows[index]
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"{source}, line {lines[index]}: the row has {len(row)} cells, not {width}; "
                f"put quotes round any cell that holds {delimiter!r}"
            )
        row += [""] * (width - len(row))
    names = distinct_names(titles or [""] * width)
    others = [rows[index] for index in reversed(range(top, start)) if index != header]
    body = [rows[index] for index in kept]
    return Table(
        source=source,
        format=f"text in {encoding}, separated by {_DELIMITERS[delimiter]}",
        cells={name: [row[index] for row in body] for index, name in enumerate(names)},
        lines=np.array(lines, dtype=np.int64)[kept],
        notes=notes,
        headings={
            name: [row[i] for row in others if i < len(row) and row[i]] for i, name in enumerate(names)
        },
        remarks=[" ".join(row).strip() for row in rows[: header or 0] + rows[end:]],
        delimiter=delimiter,
    )


def _is_value(cell: str) -> bool:
    return split_numeral(cell) is not None or parse_stamp(cell) is not None


def _words(row: Row) -> list[str]:
    return [cell for cell in row if not _is_value(cell) and not is_unit(cell)]


def _delimiter(text: str) -> str:
    """The one that cuts out the most numbers and times; ties go against the comma, which may be decimal."""
    lines = [line[:20_000] for line in text[:1_000_000].split("\n")[:_HEAD_ROWS] if line.strip()]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        split = [row for row in rows if len(row) > 1]
        if not split or (len(rows[0]) == 1 == len(lines) - len(split) and _decimal_list(split, delimiter)):
            return 0, 0
        return sum(_is_value(_clean(cell)) for row in split for cell in row[:12]), len(split)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter != " "}
    return max(scores, key=lambda delimiter: (*scores[delimiter], delimiter == "," and not any(scores[","])))


def _decimal_list(rows: list[Row], delimiter: str) -> bool:
    return delimiter == "," and all(len(row) == 2 and "".join(row).isdigit() for row in rows)


def _clean(cell: str) -> str:
    """Trim, and undo the ways in which spreadsheets are made to keep a cell as text."""
    cell = cell.strip()
    if cell[:1] in "='":
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1].strip()
        if cell.startswith("'") and (cell.endswith("'") or _is_value(cell[1:])):
            return cell.strip("' ")
    return cell


def _rows(text: str, delimiter: str, source: str) -> tuple[list[Row], list[int]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_CHARACTERS))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    clean = _clean if "'" in text or '="' in text else str.strip
    rows, lines, line = [], [], 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallowed_rows(cells, delimiter):
                raise csv.Error("a quote is opened and not closed")
            row = list(map(clean, cells))
            if any(row):
                rows.append(row)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}; check the quotes on that line") from None
    return rows, lines


def _split_again(rows: list[Row], delimiter: str) -> tuple[list[Row], str]:
    """One column may hold whole rows: a spreadsheet quoted them, or spaces separate their cells."""
    for inner in _DELIMITERS:
        if inner in rows[0][0]:
            cells = (row[0].replace("\n", " ") for row in rows)
            split = list(csv.reader(cells, delimiter=inner, skipinitialspace=True))
            if len(split) == len(rows) and len(set(map(len, split))) == 1 and not parse_stamp(rows[-1][0]):
                return [list(map(_clean, row)) for row in split], inner
    return rows, delimiter


def _swallowed_rows(cells: Row, delimiter: str) -> bool:
    """Whether a cell that spans lines is really the rows after a stray quote."""
    for cell in cells:
        inner = [line.split(delimiter) for line in islice(filter(None, cell.split("\n")[1:]), 5)]
        if inner and all(len(row) >= max(len(cells), 2) and any(map(_is_value, row)) for row in inner):
            return True
    return False


def _shape(rows: list[Row]) -> _Shape:
    spread = rows[:: max(1, len(rows) // 200)]
    sample = [row for row in spread if any(map(_is_value, row))] or spread
    # Title rows can outnumber the data in a short file, but they do not begin with a value.
    leading = [row for row in sample if _is_value(row[0])]
    sample = leading if 4 * len(leading) >= len(sample) else sample
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    values, stamps = [], []
    for index in range(width):
        cells = [row[index] for row in sample if index < len(row) and not is_missing(row[index])]
        if 2 * sum(map(_is_value, cells)) > len(cells):
            values.append(index)
            if 2 * sum(split_numeral(cell) is None for cell in cells) > len(cells):
                stamps.append(index)
    return _Shape(width, values, stamps)


def _header(rows: list[Row], shape: _Shape) -> tuple[int, int | None, int]:
    """The rows where the header block begins, where its names are, and where the data begins."""
    head = rows[:_HEAD_ROWS]

    def wide(row: Row) -> bool:
        return len(row) >= shape.width - 1 and sum(map(bool, row)) >= min(2, shape.width)

    if not shape.values:
        first = next((index for index, row in enumerate(head) if wide(row)), 0)
        return first, first, first + 1
    labels = [shape.is_label(row) for row in head]
    data = [
        not label and (not shape.stamps or any(parse_stamp(row[i]) for i in shape.stamps if i < len(row)))
        for row, label in zip(head, labels, strict=True)
    ]
    body = next(
        (i for i, row in enumerate(head) if data[i] and (wide(row) or all(data[i : i + 5]))), len(head)
    )
    candidates = [
        index
        for index in range(body)
        if labels[index] and (wide(head[index]) or (len(head[index]) == shape.width and not head[index][0]))
    ]
    if not candidates:
        # A header narrower than its rows is kept, so that the rows are refused and not misread.
        narrow = body > 0 and sum(map(bool, head[body - 1])) > 1
        return (body - 1, body - 1, body) if narrow else (body, None, body)
    recurring = {cell for row in rows[body : body + 200] for cell in row if cell and not is_missing(cell)}
    recurring -= {cell for row in rows[body : body + 200] if shape.is_label(row) for cell in row}
    # A row that shares a name with the data is a row of data with a bad number in it.
    clean = [index for index in range(body) if recurring.isdisjoint(_words(head[index]))]
    header = max(candidates, key=lambda index: (*_merit(head[index], shape), index in clean, index))
    start = header + 1
    for index in range(start, body):
        if (shape.stamps or index in clean) and not any(map(_is_value, head[index])):
            start = index + 1
    top = header
    while top - 1 in candidates and header - top < 3:
        top -= 1
    return top, header, start


def _merit(row: Row, shape: _Shape) -> tuple[bool, bool, bool, int, bool]:
    """Names rank above comments, units, settings and sampling methods; then the more distinct, the better."""
    cells = [cell for index, cell in enumerate(row[: shape.width]) if cell and index not in shape.stamps]
    names = {key(cell) for cell in cells if split_numeral(cell) is None}
    timed = any(names_time(cell) and cell[0] not in "[(" for cell in row if cell)
    units = not timed and any(is_unit(cell) for cell in row if len(cell) > 1 or cell == "W")
    settings = not timed and (names <= _SAMPLING or all(": " in cell for cell in cells))
    return not row[0].startswith("#"), not units, not settings, len(names), timed


def _is_cut(body: list[Row]) -> bool:
    return len(body[-1]) < min(map(len, body[:-1]))


def _is_footer(row: Row, shape: _Shape) -> bool:
    filled = [cell for cell in row if cell] or [""]
    if _is_value(filled[0]) or not shape.values or shape.width == 1:
        return bool(_SUMMARY.fullmatch(filled[0])) and bool(shape.values)
    if len(filled) == 1:
        return True
    if shape.values[0] == 0:
        return bool((row[0][:1].isalpha() and not is_missing(row[0])) or _SUMMARY.fullmatch(filled[0]))
    return bool(_SUMMARY.fullmatch(filled[0])) and (len(filled) < shape.width or "total" in filled[0].lower())


def _body(rows: list[Row], lines: list[int], span: range, shape: _Shape, notes: Notes) -> list[int]:
    """The rows of data, without the comments, subtotals and repeated headers of joined exports."""
    above = rows[: span.start]
    starts = {row[0] for row in above}
    valued = shape.values[:1] == [0]
    totalled = shape.stamps[:1] or shape.values[:1] * valued

    def is_extra(row: Row) -> bool:
        if totalled == [0] and row[0][:1].isdigit():
            return False
        if row[0] in starts and row in above:
            return True
        if row[0].startswith("#"):
            return valued or len(row) != shape.width or shape.is_label(row)
        return any(_SUMMARY.fullmatch(row[index]) for index in totalled if index < len(row))

    kept: list[int] = []
    dropped = []
    for index in span:
        if is_extra(rows[index]):
            dropped.append(lines[index])
        else:
            kept.append(index)
    notes.repair("left out a comment, subtotal or repeated header", dropped)
    return kept
