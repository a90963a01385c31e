"""Checked columns and chosen rows of a log."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Mask, listing, quoted
from thinkwatt.routing.laws import MAX_TOKENS

_Key = TypeVar("_Key", bound=Hashable)

Rows = NDArray[np.intp]

MODEL = ("model", "model_id", "model_name")
TOKENS = ("tokens", "output_tokens", "completion_tokens")


def counts(table: Table, column: str) -> Floats:
    found = table.numbers(column, whole=True)
    refuse(table, column, (found < 0) | (found > MAX_TOKENS // 2), f"must be from 0 to {MAX_TOKENS // 2:,}")
    return found


def amounts(table: Table, column: str) -> Floats:
    found = table.numbers(column)
    refuse(table, column, (found < 0) | (found > 1e15), "must be from 0 to 1e15")
    return found


def names(table: Table, column: str) -> list[str]:
    found = table.text(column)
    refuse(table, column, np.array([not 0 < len(name) <= 200 for name in found]), "needs 1 to 200 characters")
    return found


def refuse(table: Table, column: str, bad: Mask, problem: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.where(row)}: {quoted(table.cells[column][row])} in {quoted(column)} {problem}"
        )


def keep(table: Table, wanted: Sequence[bool] | Mask, otherwise: str) -> Table:
    kept = np.array(wanted, dtype=np.bool_)
    table.notes.repair(f"left out a row {otherwise}", table.lines[~kept])
    return table if kept.all() else table.take(kept)


def rows_by(keys: Iterable[_Key]) -> dict[_Key, Rows]:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return {key: np.array(each) for key, each in rows.items()}


def select(tables: Sequence[Table], wanted: Mapping[str, Sequence[str]]) -> list[Table]:
    """Of each table, the rows that have one of the wanted values in every such column that it has."""
    for name, values in wanted.items():
        columns = [table.find(name) for table in tables]
        present = dict.fromkeys(
            cell
            for table, column in zip(tables, columns, strict=True)
            if column
            for cell in table.cells[column]
        )
        if not any(columns):
            known = dict.fromkeys(column for table in tables for column in table.columns)
            raise InputError(f"--where: there is no column {quoted(name)}; the logs have {listing(known)}")
        if absent := [value for value in values if value not in present]:
            raise InputError(
                f"--where: no row is left with {listing(absent)} in {quoted(name)}; it has {listing(present)}"
            )
        tables = [
            table.take(np.array([cell in values for cell in table.cells[column]], np.bool_))
            if column
            else table
            for table, column in zip(tables, columns, strict=True)
        ]
    return list(tables)
