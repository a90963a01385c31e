"""Reading logs of outcomes and of costs."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.costs import MIN_ROWS, Measurements
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Mask, is_missing, listing, quoted
from thinkwatt.lab.readers.units import unit_in_name
from thinkwatt.routing.laws import MAX_TOKENS

_Key = TypeVar("_Key", bound=Hashable)

_TOKENS = ("tokens", "output_tokens", "completion_tokens")
_SECONDS = ("seconds", "duration_s", "time_s", "decode_time_s", "latency_s", "duration_ms", "latency_ms")
_JOULES = ("joules", "energy_j", "gpu_energy_j", "energy", "gpu_energy")
# llama.cpp and Gemini write an unlimited budget as -1.
_UNCAPPED = frozenset({"uncapped", "unlimited", "inf", "infinity", "∞", "-1", "-1.0"})


@dataclass(frozen=True, slots=True)
class Runs:
    """One model's rows on one class. An uncapped run has an infinite budget."""

    budgets: Floats
    tokens: Floats
    correct: Mask
    questions: list[str] | None


def read_outcomes(table: Table) -> dict[tuple[str, str], Runs]:
    """The runs by class and model. What is left out goes into the table's notes."""
    class_column = table.require("task_class", "class", "task_type")
    model_column, tokens_column = table.require("model"), table.require(*_TOKENS)
    table = _without_repeats(table)
    table = _keep(table, [bool(cell) for cell in table.text(class_column)], "with no task class")
    table = _keep(table, [not is_missing(cell) for cell in table.text("correct")], "with no grade")
    if not len(table):
        raise InputError(f"{table.source} has no row with both a task_class and a value in correct")
    correct, tokens, budgets = table.booleans("correct"), _counts(table, tokens_column), _budgets(table)
    # Leaving such rows out would flatter the model, since it is failed runs that tend to lack a count.
    _refuse(
        table,
        tokens_column,
        np.isnan(tokens),
        "is no count; give the tokens generated, or 0 if there were none",
    )
    question_column = table.find("question_id")
    questions = table.text(question_column) if question_column else None
    keys = zip(_names(table, class_column), _names(table, model_column), strict=True)
    return {
        key: Runs(
            budgets[rows],
            tokens[rows],
            correct[rows],
            # A row that names no question is a question of its own.
            [questions[row] or f"\n{row}" for row in rows] if questions else None,
        )
        for key, rows in _rows_by(keys).items()
    }


def read_costs(table: Table) -> dict[str, dict[str, Measurements]]:
    """By model, its measured "seconds" and "joules", as far as the file has enough of them."""
    models = _rows_by(_names(table, table.require("model")))
    tokens = _counts(table, table.require(*_TOKENS))
    prompt_column = table.find("prompt_tokens", "input_tokens")
    prompts = np.nan_to_num(_counts(table, prompt_column)) if prompt_column else np.zeros(len(table))
    columns = {"seconds": table.find(*_SECONDS), "joules": table.find(*_JOULES)}
    found: dict[str, dict[str, Measurements]] = {}
    for quantity, column in columns.items():
        if column is None:
            continue
        table.notes.assume(f"{quantity} come from the column {quoted(column)}")
        amounts = table.numbers(column) * _scale(table, quantity, column)
        _refuse(table, column, (amounts < 0) | (amounts > 1e15), "must be from 0 to 1e15")
        usable = (amounts > 0) & (tokens > 0)
        table.notes.repair(
            f"left a row with no tokens or no {quantity} out of that fit", table.lines[~usable]
        )
        for model, all_rows in models.items():
            rows = all_rows[usable[all_rows]]
            if len(rows) >= MIN_ROWS:
                found.setdefault(model, {})[quantity] = Measurements(
                    tokens[rows], prompts[rows], amounts[rows]
                )
            else:
                table.notes.assume(f"{quoted(model)} has under {MIN_ROWS} rows of {quantity}, too few to fit")
    if not found:
        raise InputError(
            f"{table.source} needs, for some model, {MIN_ROWS} or more rows with tokens and a positive value "
            f"in a column 'seconds' or 'joules'; its columns are {listing(table.columns)}"
        )
    return found


def _scale(table: Table, quantity: str, column: str) -> float:
    heading = " ".join([column, *table.headings.get(column, ())])
    if quantity == "seconds":
        return 1e-3 if re.search(r"(?i:(?<![a-z])ms\b)|[a-z]Ms\b", heading) else 1.0
    unit = unit_in_name(heading)
    if unit is None or unit.is_power:
        raise InputError(
            f"{table.source}: {quoted(column)} needs a unit of energy, as in energy_j or energy_wh"
        )
    return unit.factor


def _budgets(table: Table) -> Floats:
    column = table.find("token_budget", "budget", "thinking_budget", "thinking_token_budget")
    if column is None:
        table.notes.assume("there is no column 'token_budget', so every run is taken as uncapped")
        return np.full(len(table), np.inf)
    cells = ["" if cell.lower() in _UNCAPPED else cell for cell in table.cells[column]]
    budgets = _counts(replace(table, cells={**table.cells, column: cells}), column)
    # The least budget that a site file can hold is one token, which is as good as no thinking.
    return np.where(np.isnan(budgets), np.inf, np.maximum(budgets, 1.0))


def _counts(table: Table, column: str) -> Floats:
    counts = table.numbers(column, whole=True)
    _refuse(
        table, column, (counts < 0) | (counts > MAX_TOKENS // 2), f"must be from 0 to {MAX_TOKENS // 2:,}"
    )
    return counts


def _names(table: Table, column: str) -> list[str]:
    names = table.text(column)
    _refuse(
        table, column, np.array([not 0 < len(name) <= 200 for name in names]), "needs 1 to 200 characters"
    )
    return names


def _refuse(table: Table, column: str, bad: Mask, problem: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.where(row)}: {quoted(table.cells[column][row])} in {quoted(column)} {problem}"
        )


def _keep(table: Table, wanted: Sequence[bool], otherwise: str) -> Table:
    keep = np.array(wanted, dtype=np.bool_)
    table.notes.repair(f"left out a row {otherwise}", table.lines[~keep])
    return table if keep.all() else table.take(keep)


def _without_repeats(table: Table) -> Table:
    """Overlapping exports hold a task twice. An id that rows share while differing is not a task's id."""
    column = table.find("cursor", "id", "task_id")
    if column is None:
        return table
    seen: dict[str, tuple[str, ...]] = {}
    first = []
    for task, row in zip(table.cells[column], zip(*table.cells.values(), strict=True), strict=True):
        first.append(task not in seen)
        if task and seen.setdefault(task, row) != row:
            return table
    return _keep(table, first, "that repeats an earlier one, id and all")


def _rows_by(keys: Iterable[_Key]) -> dict[_Key, NDArray[np.intp]]:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return {key: np.array(each) for key, each in rows.items()}
