"""Reading logs of outcomes and of costs."""

import re
from dataclasses import dataclass, replace

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.columns import MODEL, TOKENS, amounts, counts, keep, names, refuse, rows_by
from thinkwatt.lab.calibration.costs import MIN_ROWS, Measurements
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Mask, is_missing, listing, quoted
from thinkwatt.lab.readers.units import unit_in_name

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
    model_column, tokens_column = table.require(*MODEL), table.require(*TOKENS)
    table = _without_repeats(table)
    table = keep(table, [bool(cell) for cell in table.text(class_column)], "with no task class")
    table = keep(table, [not is_missing(cell) for cell in table.text("correct")], "with no grade")
    if not len(table):
        raise InputError(f"{table.source} has no row with both a task_class and a value in correct")
    correct, tokens, budgets = table.booleans("correct"), counts(table, tokens_column), _budgets(table)
    # Leaving such rows out would flatter the model, since it is failed runs that tend to lack a count.
    refuse(
        table,
        tokens_column,
        np.isnan(tokens),
        "is no count; give the tokens generated, or 0 if there were none",
    )
    question_column = table.find("question_id")
    questions = table.text(question_column) if question_column else None
    keys = zip(names(table, class_column), names(table, model_column), strict=True)
    return {
        key: Runs(
            budgets[rows],
            tokens[rows],
            correct[rows],
            # A row that names no question is a question of its own.
            [questions[row] or f"\n{row}" for row in rows] if questions else None,
        )
        for key, rows in rows_by(keys).items()
    }


def read_costs(table: Table) -> dict[str, dict[str, Measurements]]:
    """By model, its measured "seconds" and "joules", as far as the file has enough of them."""
    models = rows_by(names(table, table.require(*MODEL)))
    tokens = counts(table, table.require(*TOKENS))
    prompt_column = table.find("prompt_tokens", "input_tokens")
    prompts = np.nan_to_num(counts(table, prompt_column)) if prompt_column else np.zeros(len(table))
    found: dict[str, dict[str, Measurements]] = {}
    for quantity in ("seconds", "joules"):
        if (measured := measured_amounts(table, quantity)) is None:
            continue
        usable = (measured > 0) & (tokens > 0)
        table.notes.repair(
            f"left a row with no tokens or no {quantity} out of that fit", table.lines[~usable]
        )
        for model, all_rows in models.items():
            rows = all_rows[usable[all_rows]]
            if len(rows) >= MIN_ROWS:
                found.setdefault(model, {})[quantity] = Measurements(
                    tokens[rows], prompts[rows], measured[rows]
                )
            else:
                table.notes.assume(f"{quoted(model)} has under {MIN_ROWS} rows of {quantity}, too few to fit")
    if not found:
        raise InputError(
            f"{table.source} needs, for some model, {MIN_ROWS} or more rows with tokens and a positive value "
            f"in a column 'seconds' or 'joules'; its columns are {listing(table.columns)}"
        )
    return found


def measured_amounts(table: Table, quantity: str) -> Floats | None:
    """Each run's "seconds" or "joules", if the file has such a column."""
    column = table.find(*(_SECONDS if quantity == "seconds" else _JOULES))
    if column is None:
        return None
    table.notes.assume(f"{quantity} come from the column {quoted(column)}")
    return amounts(table, column) * _scale(table, quantity, column)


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
    budgets = counts(replace(table, cells={**table.cells, column: cells}), column)
    # The least budget that a site file can hold is one token, which is as good as no thinking.
    return np.where(np.isnan(budgets), np.inf, np.maximum(budgets, 1.0))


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
    return keep(table, first, "that repeats an earlier one, id and all")
