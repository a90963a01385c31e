"""Open a file as a table. Its content gives the format, whatever its name."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import Notes, choice
from thinkwatt.lab.readers.decoding import MAX_BYTES, decode, read_bytes
from thinkwatt.lab.readers.delimited import read_delimited
from thinkwatt.lab.readers.table import Table, distinct_names

MAX_DEPTH = 8
MAX_FIELDS = 2000
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def read_table(
    path: str | PathLike[str], *, decimal: str | None = None, encoding: str | None = None
) -> Table:
    """Read CSV, TSV, JSON Lines, JSON or Parquet, gzipped or not. The table has at least one row."""
    mark = _MARKS.get(choice("--decimal", decimal, _MARKS) or "")
    source, notes = str(path), Notes()
    data = read_bytes(Path(path))
    if data.startswith(b"PAR1"):
        table = _parquet(data, source, notes)
    else:
        text, encoding = decode(data, source, encoding, notes)
        del data
        if text.lstrip().startswith("```"):
            text = re.sub(r"(?m)^```\w*$", "", text)
        if re.match(r"\s*<[!?a-zA-Z]", text) and re.search(r"(?i)<(html|\?xml|!doctype|table)", text[:2000]):
            raise InputError(f"{source} is HTML or XML; export the data as CSV")
        if re.match(r"(\s*(#|//).*\n)*\s*(\[\s*)?\{\s*[\"'}]|\s*\[\s*\]\s*$", text[:10_000]):
            table = _json(text, source, notes)
        else:
            table = read_delimited(text, source, encoding, notes)
    if not len(table):
        raise InputError(f"{source} has no rows of data")
    return replace(table, decimal_mark=mark) if mark else table


def _parquet(data: bytes, source: str, notes: Notes) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        if file.metadata.num_rows * file.metadata.num_columns > MAX_BYTES // 8:
            raise InputError(f"{source} holds over {MAX_BYTES // 8:,} cells; split it, or keep fewer columns")
        arrow = file.read()
        while any(pa.types.is_struct(column.type) for column in arrow.columns):
            arrow = arrow.flatten()
        cells = {}
        for name, column in zip(distinct_names(arrow.column_names), arrow.columns, strict=True):
            if pa.types.is_duration(column.type):
                column = column.cast(pa.duration("ns")).cast(pa.int64())
                name += " (ns)"
            if not pa.types.is_nested(column.type) and not pa.types.is_binary(column.type):
                cells[name] = [(cell or "").strip() for cell in column.cast(pa.string()).to_pylist()]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a readable Parquet file: {error}") from None
    lines = np.arange(1, arrow.num_rows + 1, dtype=np.int64)
    return Table(source, "Parquet", cells, lines, notes, decimal_mark=".")


def _json(text: str, source: str, notes: Notes) -> Table:
    records, lines = [], []
    for line, value in _json_values(text, source):
        records.append(value)
        lines.append(line)
    name, remarks = "JSON Lines", []
    if len(records) == 1 and (inner := _longest_list(records[0], 0)):
        if isinstance(records[0], dict):
            remarks = [f"{field}: {cell}" for field, cell in _fields(records[0], "", 0)]
        name, records, lines = "JSON", inner, list(range(1, len(inner) + 1))
    cells: dict[str, list[str]] = {}
    for row, record in enumerate(records):
        if not isinstance(record, dict):
            raise InputError(f"{source}, line {lines[row]}: expected a JSON object for each row")
        for field, cell in _fields(record, "", 0):
            if field not in cells:
                if len(cells) == MAX_FIELDS:
                    raise InputError(f"{source} has over {MAX_FIELDS:,} fields; give every row the same ones")
                cells[field] = [""] * len(records)
            cells[field][row] = cell
    return Table(source, name, cells, np.array(lines, dtype=np.int64), notes, remarks=remarks)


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
            raise InputError(
                f"{source}, line {at}: not valid JSON ({error.msg}); correct or remove it"
            ) from None
        except (RecursionError, ValueError):
            raise InputError(
                f"{source}, line {line}: the JSON is nested too deeply or a number is too long"
            ) from None
        yield line, value


def _longest_list(value: Any, depth: int) -> list[Any]:
    if isinstance(value, list):
        return value if value and isinstance(value[0], dict) else []
    if isinstance(value, dict) and depth < MAX_DEPTH:
        found: Sequence[list[Any]] = [_longest_list(inner, depth + 1) for inner in value.values()]
        return max(found, key=len, default=[])
    return []


def _fields(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
    """Nested objects give dotted names. Lists have no place in a table."""
    for name, value in record.items():
        if isinstance(value, dict):
            if depth < MAX_DEPTH:
                yield from _fields(value, f"{prefix}{name}.", depth + 1)
        elif isinstance(value, float):
            # A fourth decimal shows that 1.234 is no grouped 1234, as it might be in a string.
            yield prefix + name, re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
        elif not isinstance(value, list):
            yield (
                prefix + name,
                "" if value is None else value.strip() if isinstance(value, str) else json.dumps(value),
            )
