"""Reading logs of outcomes and of costs."""

import re

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.columns import MODEL, TOKENS, amounts, counts, names, rows_by
from thinkwatt.lab.calibration.costs import MIN_ROWS, Measurements
from thinkwatt.lab.calibration.outcomes import Reading, Runs, read_log
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import listing, quoted
from thinkwatt.lab.readers.units import unit_in_name

_SECONDS = ("seconds", "duration_s", "time_s", "decode_time_s", "latency_s", "duration_ms", "latency_ms")
_JOULES = ("joules", "energy_j", "gpu_energy_j", "energy", "gpu_energy")


def read_outcomes(table: Table) -> dict[tuple[str, str], Runs]:
    """The runs by class and model. What is left out goes into the table's notes."""
    return read_log([table], {}, Reading()).runs()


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
    return amounts(table, column) * unit_scale(table, quantity, column)


def unit_scale(table: Table, quantity: str, column: str) -> float:
    """What turns a column into "seconds", "joules" or "watts", by the unit in its name or its headings."""
    heading = " ".join([column, *table.headings.get(column, ())])
    if quantity == "seconds":
        return 1e-3 if re.search(r"(?i:(?<![a-z])ms(?![a-z])|millisec)|[a-z]Ms\b", heading) else 1.0
    unit = unit_in_name(heading)
    if unit is None or unit.is_power != (quantity == "watts"):
        wanted = "power, as in power_w" if quantity == "watts" else "energy, as in energy_j or energy_wh"
        raise InputError(f"{table.source}: {quoted(column)} needs a unit of {wanted}")
    return unit.factor
