"""Find the table in delimited text: its separator, its header among title and unit rows, and its end."""

import csv
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import Ints, Notes, is_missing, key
from thinkwatt.lab.readers.decoding import MAX_CELLS, require_size
from thinkwatt.lab.readers.numerals import split_numeral
from thinkwatt.lab.readers.rows import MAX_CELL_CHARACTERS as MAX_CELL_CHARACTERS
from thinkwatt.lab.readers.rows import Row, Scanner, clean, is_value
from thinkwatt.lab.readers.stamps import names_time, parse_stamp
from thinkwatt.lab.readers.table import Table, distinct_names
from thinkwatt.lab.readers.units import is_unit

_HEAD_ROWS = 400
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SUMMARY = re.compile(
    r"(grand |sub-?)?(total\w*|totaal|sum|summe|somme|suma|gesamt\w*|average|avg|mean|min(imum)?|max(imum)?"
    r"|合计|总计|合計)([ :(].*)?",
    re.IGNORECASE,
)
_SAMPLING = {"analog", "counter", "status", "avg", "smp", "tot", "min", "max"}
_AMONG, _BELOW = "a comment, subtotal or repeated header", "a total or remark below the table"


@dataclass(frozen=True, slots=True)
class _Shape:
    """The body's usual width, and which of its columns hold numbers or times, and times alone."""

    width: int
    values: list[int]
    stamps: list[int]

    def is_data(self, row: Row) -> bool:
        dated = not self.stamps or any(parse_stamp(row[index]) for index in self.stamps if index < len(row))
        return dated and not self.is_label(row)

    def is_title(self, row: Row) -> bool:
        return bool(self.stamps) and not self.is_data(row) and (sum(map(bool, row)) < 3 or self.is_label(row))

    def is_label(self, row: Row) -> bool:
        if any(index < len(row) and parse_stamp(row[index]) for index in self.stamps):
            return False
        if sum(parse_stamp(row[index]) is not None for index in self.values[-3:] if index < len(row)) == 3:
            return True
        cells = [row[index] for index in self.values if index < len(row) and not is_missing(row[index])]
        return 2 * sum(map(is_value, cells)) <= len(cells) and not all(map(is_value, filter(None, row)))


def read_delimited(text: str, source: str, encoding: str, notes: Notes) -> Table:
    """The layout is found in the first rows, and the rest is read a block at a time."""
    scanner, batch = _open(text, source)
    rows, lines = list(batch.values()), list(batch)
    shape = _shape(rows)
    top, header, start = _header(rows, shape, lines)
    titles = [""] * shape.width if header is None else [rows[header][0].lstrip("# "), *rows[header][1:]]
    body = _Body(scanner, shape, rows[:start], None if header is None else rows[header], len(titles))
    body.read({line: batch[line] for line in lines[start:]})
    for what, left_out in body.left_out.items():
        notes.repair(f"left out {what}", left_out)
    names, body_lines = distinct_names(titles), np.concatenate(body.lines)
    others = [rows[index] for index in reversed(range(top, start)) if index != header]
    return Table(
        source=source,
        format=f"text in {encoding}, separated by {_DELIMITERS[scanner.delimiter]}",
        cells=body.columns(titles, body_lines),
        lines=body_lines,
        notes=notes,
        headings={name: [row[i] for row in others if any(row[i : i + 1])] for i, name in enumerate(names)},
        remarks=[" ".join(row).strip() for row in rows[: header or 0] + body.remarks],
        delimiter=scanner.delimiter,
        blocks=sorted(body.headers),
    )


@dataclass(slots=True)
class _Body:
    """The rows of data, without the comments, totals, titles and repeated headers among and below them."""

    scanner: Scanner
    shape: _Shape
    above: list[Row]
    header: Row | None
    width: int
    parts: list[list[Cells]] = field(default_factory=list)
    lines: list[Ints] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    remarks: list[Row] = field(default_factory=list)
    headers: dict[int, Row] = field(default_factory=dict)

    def read(self, first: dict[int, Row]) -> None:
        scanner, key = self.scanner, [*self.shape.stamps, *self.shape.values, 0][0]
        self._add(first)
        while scanner.left:
            require_size(scanner.source, rows=(line := scanner.line), cells=line * self.width)
            if columns := scanner.plain(self.shape.width, key, self.width):
                self.parts.append(columns)
                self.lines.append(np.arange(line, scanner.line))
            else:
                self._add(scanner.rows(5 * _HEAD_ROWS))

    def _add(self, rows: dict[int, Row]) -> None:
        at_end, in_title = not self.scanner.left, False
        if at_end and not self.scanner.text.endswith("\n") and _is_cut(list(rows.values()), self.shape):
            self.left_out["a last row that was cut short"].append(rows.popitem()[0])
        for line, row in reversed(list(rows.items())):
            at_end = at_end and _is_footer(row, self.shape)
            if self._is_header(row):
                self.headers[line] = row
            in_title = line in self.headers or (in_title and self.shape.is_title(row))
            if at_end or in_title or self._is_extra(row):
                self.left_out[_BELOW if at_end else _AMONG].append(line)
                if at_end or (in_title and line not in self.headers):
                    self.remarks.insert(0, row)
                del rows[line]
        for line, row in rows.items():
            if any(row[self.width :]):
                raise InputError(
                    f"{self.scanner.source}, line {line}: the row has {len(row)} cells, not {self.width}; "
                    f"put quotes round any cell that holds {self.scanner.delimiter!r}"
                )
            row += [""] * (self.width - len(row))
        self.parts.append([Cells([row[index] for row in rows.values()]) for index in range(self.width)])
        self.lines.append(np.array(list(rows), dtype=np.int64))

    def _is_header(self, row: Row) -> bool:
        """Whether a new block starts here: its times are named as the first's, whatever its other columns."""
        names = [(row[i : i + 1], (self.header or [])[i : i + 1]) for i in self.shape.stamps[:1]]
        return row == self.header or any(a == b and any(a) and self.shape.is_label(row) for a, b in names)

    def columns(self, titles: Row, lines: Ints) -> dict[str, Cells]:
        """Each block's cells go under its own header's names, and it is empty under any other."""
        whole = [Cells(*parts).array for parts in zip(*self.parts, strict=True)]
        later = [titles if row == self.header else row for _, row in sorted(self.headers.items())]
        edges = [0, *np.searchsorted(lines, sorted(self.headers)).tolist(), len(lines)]
        blocks = [dict(zip(distinct_names(header), whole, strict=False)) for header in (titles, *later)]
        names = dict.fromkeys(name for block in blocks for name in block)
        require_size(self.scanner.source, cells=len(names) * len(lines))
        spans = list(zip(blocks, edges[:-1], edges[1:], strict=True))
        parts = {n: [own[n][a:b] if n in own else [""] * (b - a) for own, a, b in spans] for n in names}
        return {name: Cells(*parts[name]) for name in names}

    def _is_extra(self, row: Row) -> bool:
        valued = self.shape.values[:1] == [0]
        totalled = self.shape.stamps[:1] or [0] * valued
        if totalled == [0] and row[0][:1].isdigit():
            return False
        if row[0].startswith("#") and (valued or len(row) != self.shape.width or self.shape.is_label(row)):
            return True
        return row in self.above or any(_SUMMARY.fullmatch(row[i]) for i in totalled if i < len(row))


def _open(text: str, source: str) -> tuple[Scanner, dict[int, Row]]:
    """A scanner with the text's delimiter, and the first rows from it."""
    declared = re.match(r'\s*"?sep=([\t;|, ])"?[,;\t]*\n', text, re.IGNORECASE)
    text = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
    scanner = Scanner(text, declared[1] if declared else _delimiter(text), source)
    require_size(source, cells=text.count(scanner.delimiter) if len(text) > MAX_CELLS else 0)
    head = scanner.rows(2 * _HEAD_ROWS)
    if not head:
        raise InputError(f"{source} is empty")
    # One column may hold whole rows: a spreadsheet quoted them, or spaces separate their cells.
    whole = [row[0].replace("\n", " ") for row in head.values() if len(row) == 1]
    if len(whole) == len(head) > 1 and not parse_stamp(whole[-1]):
        for inner in filter(whole[0].__contains__, _DELIMITERS):
            split = list(csv.reader(whole, delimiter=inner, skipinitialspace=True))
            if len(split) == len(whole) and len(set(map(len, split))) == 1:
                rest = csv.reader(text.split("\n"), delimiter=scanner.delimiter)
                scanner = Scanner("".join(" ".join(row).strip() + "\n" for row in rest), inner, source)
                return scanner, scanner.rows(2 * _HEAD_ROWS)
    return scanner, head


def _words(row: Row) -> list[str]:
    return [cell for cell in row if not is_value(cell) and not is_unit(cell)]


def _delimiter(text: str) -> str:
    """The one that cuts out the most numbers and times; ties go against the comma, which may be decimal."""
    lines = [line[:20_000] for line in text[:1_000_000].split("\n")[:_HEAD_ROWS] if line.strip()]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        split = [row for row in rows if len(row) > 1]
        if not split or (len(rows[0]) == 1 == len(lines) - len(split) and _decimal_list(split, delimiter)):
            return 0, 0
        return sum(is_value(clean(cell)) for row in split for cell in row[:12]), len(split)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter != " "}
    return max(scores, key=lambda delimiter: (*scores[delimiter], delimiter == "," and not any(scores[","])))


def _decimal_list(rows: list[Row], delimiter: str) -> bool:
    return delimiter == "," and all(len(row) == 2 and "".join(row).isdigit() for row in rows)


def _shape(rows: list[Row]) -> _Shape:
    spread = rows[:: max(1, len(rows) // 200)]
    sample = [row for row in spread if any(map(is_value, row))] or spread
    # Title rows can outnumber the data in a short file, but they do not begin with a value.
    leading = [row for row in sample if is_value(row[0])]
    sample = leading if 4 * len(leading) >= len(sample) else sample
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    values, stamps = [], []
    for index in range(width):
        cells = [row[index] for row in sample if index < len(row) and not is_missing(row[index])]
        if 2 * sum(map(is_value, cells)) > len(cells):
            values.append(index)
            if 2 * sum(split_numeral(cell) is None for cell in cells) > len(cells):
                stamps.append(index)
    return _Shape(width, values, stamps)


def _header(rows: list[Row], shape: _Shape, lines: list[int]) -> tuple[int, int | None, int]:
    """The rows where the header block begins, where its names are, and where the data begins."""
    head = rows[:_HEAD_ROWS]

    def wide(row: Row) -> bool:
        return len(row) >= shape.width - 1 and sum(map(bool, row)) >= min(2, shape.width)

    if not shape.values:
        first = next((index for index, row in enumerate(head) if wide(row)), 0)
        return first, first, first + 1
    data = [shape.is_data(row) for row in head]
    firsts = (i for i, row in enumerate(head) if data[i] and (wide(row) or all(data[i : i + 5])))
    body = next(firsts, len(head))
    spanning = (i for i in range(body) if wide(head[i]) or (len(head[i]) == shape.width and not head[i][0]))
    candidates = [index for index in spanning if shape.is_label(head[index])]
    if not candidates:
        # A header narrower than its rows is kept, so that the rows are refused and not misread.
        narrow = body > 0 and sum(map(bool, head[body - 1])) > 1
        return (body - 1, body - 1, body) if narrow else (body, None, body)
    # Under a row that names the times, a row of nothing but units is no header, whatever it calls them.
    timed = [i for i in candidates if any(map(names_time, head[i]))]
    units = [i for i in timed if i - 1 in timed and all(is_unit(c) or names_time(c) for c in head[i] if c)]
    candidates = [i for i in candidates if i not in units]
    recurring = {cell for row in rows[body : body + 200] for cell in row if cell and not is_missing(cell)}
    recurring -= {cell for row in rows[body : body + 200] if shape.is_label(row) for cell in row}
    # A row that shares a name with the data is a row of data with a bad number in it.
    named = [index for index in range(body) if recurring.isdisjoint(_words(head[index]))]
    # A title may be as wide as the table, but other lines set it apart.
    apart = {index: lines[candidates[-1]] - lines[index] > n for n, index in enumerate(reversed(candidates))}
    filled = max((i + 1 for row in rows[body : body + 200] for i, cell in enumerate(row) if cell), default=1)
    header = max(candidates, key=lambda i: (*_merit(head[i][:filled], shape, apart[i]), i in named, i))
    start = header + 1
    for index in range(start, body):
        if (shape.stamps or index in named) and not any(map(is_value, head[index])):
            start = index + 1
    top = header
    while top - 1 in candidates and header - top < 3:
        top -= 1
    return top, header, start


def _merit(row: Row, shape: _Shape, apart: bool) -> tuple[int, ...]:
    """Names rank above comments, units, settings and sampling methods; then the more distinct, the better."""
    cells = [cell for index, cell in enumerate(row[: shape.width]) if cell and index not in shape.stamps]
    names = {key(cell) for cell in cells if split_numeral(cell) is None}
    timed = any(names_time(cell) and cell[0] not in "[(" for cell in row if cell)
    units = not timed and any(is_unit(cell) for cell in row if len(cell) > 1 or cell == "W")
    settings = not timed and (names <= _SAMPLING or all(": " in cell for cell in cells))
    return not row[0].startswith("#"), not units, not settings, not apart, len(names), timed


def _is_cut(body: list[Row], shape: _Shape) -> bool:
    return len(body) > 2 and len(body[-1]) < min(map(len, body[:-1])) and not _is_footer(body[-1], shape)


def _is_footer(row: Row, shape: _Shape) -> bool:
    filled = [cell for cell in row if cell] or [""]
    if is_value(filled[0]) or not shape.values or shape.width == 1:
        return bool(_SUMMARY.fullmatch(filled[0])) and bool(shape.values)
    if len(filled) == 1:
        return True
    if shape.values[0] == 0:
        return bool((row[0][:1].isalpha() and not is_missing(row[0])) or _SUMMARY.fullmatch(filled[0]))
    return bool(_SUMMARY.fullmatch(filled[0])) and (len(filled) < shape.width or "total" in filled[0].lower())
