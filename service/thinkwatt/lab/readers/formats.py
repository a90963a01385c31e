"""Open a file as a table. Its content gives the format, whatever its name."""

import csv
import io
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineWorkbook

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import Notes, choice, listing, quoted
from thinkwatt.lab.readers.decoding import decode, read_bytes, require_size
from thinkwatt.lab.readers.delimited import read_delimited
from thinkwatt.lab.readers.nem12 import read_nem12
from thinkwatt.lab.readers.table import Table, distinct_names, matching
from thinkwatt.lab.readers.units import is_unit

MAX_DEPTH = 8
MAX_FIELDS = 2000
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    path: str | PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read CSV, JSON, JSON Lines, NEM12, XLSX or Parquet, gzipped or not. The table is never empty."""
    mark = _MARKS.get(choice("--decimal", decimal, _MARKS) or "")
    source, notes = str(path), Notes()
    data = read_bytes(Path(path))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        table = _workbook(data, source, sheet)
    elif sheet:
        raise InputError(f"{source} is not a workbook; leave out --sheet")
    elif data.startswith(b"PAR1"):
        table = _parquet(data, source)
    else:
        text, encoding = decode(data, source, encoding, notes)
        del data
        if re.match(r"\s*```", text):
            text = re.sub(r"(?m)^```\w*$", "", text)
        if re.match(r"\s*<[!?a-zA-Z]", text) and re.search(r"(?i)<(html|\?xml|!doctype|table)", text[:2000]):
            raise InputError(f"{source} is HTML or XML; export the data as CSV")
        if re.match(r"(\s*(#|//).*\n)*\s*(\[\s*)?\{\s*[\"'}]|\s*\[\s*\]\s*$", text[:10_000]):
            table = _json(text, source, notes)
        elif re.match(r'\s*("?100\W+NEM12|200,\w{10},)', text):
            table = read_nem12(text, source, notes)
        else:
            table = read_delimited(text, source, encoding, notes)
    if not len(table):
        raise InputError(f"{source} has no rows of data")
    return replace(table, decimal_mark=mark) if mark else table


def _workbook(data: bytes, source: str, wanted: str | None) -> Table:
    """A sheet is written out as text, and its table is then found as in any other."""
    notes, text = Notes(row_name="row"), io.StringIO()
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(b"PK") else []
        require_size(source, size=sum(part.file_size for part in parts))
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = matching(wanted, book.sheet_names) if wanted else book.sheet_names
        heights = {name: book.get_sheet_by_name(name).height for name in names} if len(names) > 1 else {}
        names = [name for name in names if 2 * heights.get(name, 0) >= max(heights.values(), default=0)]
        if len(names) != 1:
            raise InputError(f"{source}: pass --sheet with one of {listing(book.sheet_names)}")
        sheet = book.get_sheet_by_name(names[0])
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{source}: no workbook ({error}); unpack it, or save the sheet as CSV") from None
    if sum(map(bool, heights.values())) > 1:
        notes.assume(f"{quoted(sheet.name)} is by far the longest sheet; for another, pass --sheet")
    require_size(source, cells=sheet.height * sheet.width)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows() if sheet.height else ():
        values = (int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row)
        writer.writerow(" ".join(_text(value).split()) for value in values)
        require_size(source, size=text.tell())
    table = read_delimited(text.getvalue(), source, "", notes)
    return replace(table, format=f"workbook, sheet {quoted(sheet.name)}")


def _parquet(data: bytes, source: str) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        rows, groups = file.metadata.num_rows, map(file.metadata.row_group, range(file.num_row_groups))
        size = sum(group.total_byte_size for group in groups)
        require_size(source, size=size, rows=rows, cells=rows * file.metadata.num_columns)
        arrow = file.read(use_threads=False)
        while any(pa.types.is_struct(column.type) for column in arrow.columns):
            arrow = arrow.flatten()
        cells = {}
        for name, column in zip(distinct_names(arrow.column_names), arrow.columns, strict=True):
            if pa.types.is_duration(column.type):
                column = column.cast(pa.duration("ns")).cast(pa.int64())
                name += " (ns)"
            if not pa.types.is_nested(column.type) and not pa.types.is_binary(column.type):
                cells[name] = Cells(pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null(""))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a readable Parquet file: {error}") from None
    return Table(source, "Parquet", cells, np.arange(rows) + 1, Notes(row_name="row"), decimal_mark=".")


def _json(text: str, source: str, notes: Notes) -> Table:
    # Until it is in a column, a value of JSON takes about five times the memory of any other cell.
    require_size(source, cells=5 * sum(map(text.count, ",{[")))
    lines, records = map(list, zip(*_json_values(text, source), strict=True))
    name, about = "JSON Lines", {}
    if len(records) == 1 and (found := _longest_list(records[0], "", 0))[1]:
        about = dict(_fields(records[0], "", 0)) if isinstance(records[0], dict) else {}
        name, records, notes.row_name = "JSON", found[1], "record"
        lines = list(range(1, len(records) + 1))
    cells: dict[str, list[str]] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"{source}, {notes.row_name} {lines[row]}: expected a JSON object for each row")
        for field, cell in _fields(record, "", 0):
            if field not in cells:
                if len(cells) == MAX_FIELDS:
                    raise InputError(f"{source} has over {MAX_FIELDS:,} fields; give every row the same ones")
                require_size(source, rows=len(records), cells=len(records) * (len(cells) + 1))
                cells[field] = [""] * len(records)
            cells[field][row] = cell
    # A unit beside the list is a field's if its path names that field, and the whole list's if it names none.
    headings: dict[str, list[str]] = {}
    remarks = []
    for path, cell in about.items():
        owners = {part for part in path.split(".") if "unit" not in part.lower()}
        if "unit" not in path.lower() or owners <= {*found[0].split("."), "meta", "metadata", "header"}:
            remarks.append(f"{path}: {cell}")
        else:
            headings |= {field: [cell] for field in cells if f".{field}." in f".{path}." and is_unit(cell)}
    columns = {field: Cells(column) for field, column in cells.items()}
    return Table(source, name, columns, np.array(lines), notes, headings, remarks)


def _json_values(text: str, source: str) -> Iterator[tuple[int, Any]]:
    """Each top-level value with its first line, whether or not it is printed over several."""
    decoder = json.JSONDecoder()
    between = re.compile(r"(?:[\s,]+|(?:#|//).*)*")
    position, counted, line = 0, 0, 1
    while (skipped := between.match(text, position)) and (start := skipped.end()) < len(text):
        line += text.count("\n", counted, start)
        counted = start
        try:
            value, position = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            at = error.lineno if text[start] == "[" or text[start + 1 : start + 2] == "\n" else line
            raise InputError(f"{source}, line {at}: not valid JSON ({error.msg}); correct it") from None
        except (RecursionError, ValueError):
            raise InputError(f"{source}, line {line}: nested too deeply, or a number is too long") from None
        yield line, value


def _longest_list(value: Any, path: str, depth: int) -> tuple[str, list[Any]]:
    if isinstance(value, dict) and depth < MAX_DEPTH:
        found = (_longest_list(inner, f"{path}.{name}", depth + 1) for name, inner in value.items())
        return max(found, key=lambda each: len(each[1]), default=(path, []))
    return path, value if isinstance(value, list) and value and isinstance(value[0], dict) else []


def _fields(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    """Nested objects give dotted names. Lists have no place in a table."""
    for name, value in record.items():
        if isinstance(value, dict):
            if depth < MAX_DEPTH:
                yield from _fields(value, f"{prefix}{name}.", depth + 1)
        elif not isinstance(value, list):
            yield prefix + name, _text(value)


def _text(value: object) -> str:
    if isinstance(value, float):
        # A fourth decimal shows that 1.234 is no grouped 1234, as it might be in a string.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    if isinstance(value, timedelta):
        return f"{value // timedelta(hours=1)}:{value.seconds // 60 % 60:02}:{value.seconds % 60:02}"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value).strip()
