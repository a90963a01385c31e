"""Reading measurements of a server at several batch sizes."""

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration import columns
from thinkwatt.lab.calibration.batch_law import MIN_SIZES, BatchMeasurements
from thinkwatt.lab.calibration.columns import Rows
from thinkwatt.lab.calibration.logs import measured_amounts, unit_scale
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import listing, quoted

# The batch that really ran comes before the engine's limit on it.
_BATCH = ("avg_batch_size", "batch_size", "batch", "concurrency", "max_concurrency", "max_num_seqs")
_STEP = ("seconds_per_token", "itl_s", "tpot_s")
_THROUGHPUT = ("tokens_per_second", "tokens_per_s", "output_throughput_tokens_per_sec", "output_throughput")
_STEP_MS = ("ms_per_token", "itl_ms", "tpot_ms", "mean_itl_ms", "mean_tpot_ms", "median_itl_ms")
_PER_TOKEN = ("joules_per_token", "energy_per_token_joules", "energy_per_token_j")
_POWER = ("watts", "power_w", "avg_power_watts", "avg_power_w")
_GPU, _GPUS = ("gpu_model", "gpu"), ("num_gpus", "gpus")
_SETUP = ("task", "weight_precision", "tensor_parallel", "expert_parallel", "data_parallel")
_MAX_BATCH = 10**6


def read_batches(table: Table) -> dict[str, BatchMeasurements]:
    """By model, one setup that was measured at enough batch sizes. Other models are left out."""
    found = {}
    for model, setups in read_setups(table).items():
        if len(kinds := dict.fromkeys(each.gpu for each in setups)) > 1:
            raise InputError(
                f"{table.source} measures {quoted(model)} on {listing(kinds)}; choose one, "
                f"as with --where {table.require(*_GPU)}={setups[0].gpu}"
            )
        found[model] = setups[0]
        if len(setups) > 1:
            table.notes.assume(
                f"{quoted(model)} has {len(setups)} setups; took that with the longest outputs on the fewest "
                f"GPUs ({setups[0].setup}); --where chooses another"
            )
    return found


def read_setups(table: Table) -> dict[str, list[BatchMeasurements]]:
    """By model, every setup with enough batch sizes: the longest outputs first, then the fewest GPUs."""
    batch_column = table.find(*_BATCH)
    if batch_column is None:
        return {}
    batch = columns.amounts(table, batch_column)
    columns.refuse(table, batch_column, batch > _MAX_BATCH, f"must be from 0 to {_MAX_BATCH:,}")
    setup_columns = [
        each for each in (table.find(*_GPUS), table.find(*_GPU), *map(table.find, _SETUP)) if each
    ]
    models = columns.names(table, table.require(*columns.MODEL))
    groups = columns.rows_by(zip(models, *(table.cells[each] for each in setup_columns), strict=True))
    if not any(_has_enough_sizes(batch[rows]) for rows in groups.values()):
        problem = f"a server's law needs {MIN_SIZES} or more batch sizes of one model, on one setup"
        if not table.find(*columns.TOKENS):
            raise InputError(f"{table.source}: {problem}")
        table.notes.assume(f"{problem}, so costs are fitted by the token")
        return {}
    seconds, joules, watts = _per_token(table, batch)
    usable = (batch >= 0.5) & (seconds > 0) & (joules > 0) & np.isfinite(seconds * joules)
    idle = (batch == 0) & np.isfinite(watts)
    table.notes.repair("left out a row with no batch size, time or energy", table.lines[~usable & ~idle])
    found: dict[str, list[BatchMeasurements]] = {}
    for (model, *_), rows in _best_first(table, groups):
        used, at_rest = rows[usable[rows]], rows[idle[rows]]
        if _has_enough_sizes(batch[used]):
            gpu, gpus = _cell(table, _GPU, rows), _gpus(table, rows)
            parts = (gpu and f"{gpus} × {gpu}", *(_cell(table, (name,), rows) for name in _SETUP[:2]))
            idle_w = float(np.median(watts[at_rest])) if len(at_rest) else None
            setup = ", ".join(part for part in parts if part and part.isprintable())
            found.setdefault(model, []).append(
                BatchMeasurements(batch[used], seconds[used], joules[used], setup, gpu, gpus, idle_w)
            )
    if few := [model for model in dict.fromkeys(models) if model not in found]:
        table.notes.assume(f"under {MIN_SIZES} batch sizes, too few to fit a server: {listing(few, 10)}")
    return found


def _has_enough_sizes(batch: Floats) -> bool:
    return len(np.unique(batch[batch >= 0.5].round())) >= MIN_SIZES


def _per_token(table: Table, batch: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's seconds between two tokens of a task, its joules a token, and the server's watts."""

    def read(names: tuple[str, ...], quantity: str | None = None) -> Floats | None:
        column = table.find(*names)
        if column is None:
            return None
        table.notes.assume(f"the batch law uses the column {quoted(column)}")
        return columns.amounts(table, column) * (unit_scale(table, quantity, column) if quantity else 1.0)

    def of_whole_runs(quantity: str, wanted: str) -> Floats:
        tokens = table.find(*columns.TOKENS)
        if tokens is None or (totals := measured_amounts(table, quantity)) is None:
            raise InputError(
                f"{table.source} has batch sizes, and needs a column {wanted}, or both 'tokens' and "
                f"{quantity!r}; its columns are {listing(table.columns)}"
            )
        return totals / columns.counts(table, tokens)

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if (seconds := read(_STEP, "seconds")) is None:
            if (throughput := read(_THROUGHPUT)) is not None:
                seconds = batch / throughput
            elif (milliseconds := read(_STEP_MS)) is not None:
                seconds = milliseconds / 1000.0
            else:
                seconds = of_whole_runs("seconds", "'seconds_per_token' or 'tokens_per_second'")
        watts = read(_POWER, "watts")
        if (joules := read(_PER_TOKEN, "joules")) is None:
            if watts is None:
                joules = of_whole_runs("joules", "'joules_per_token' or 'watts'")
            else:
                joules = watts * seconds / batch
    return seconds, joules, np.full(len(table), np.nan) if watts is None else watts


def _best_first(table: Table, groups: dict[tuple[str, ...], Rows]) -> list[tuple[tuple[str, ...], Rows]]:
    """Reasoning makes long outputs, and their long contexts slow a batch, so such workloads come first."""
    column = table.find("avg_output_len", *columns.TOKENS)
    lengths = np.nan_to_num(columns.amounts(table, column)) if column else np.zeros(len(table))
    tasks = table.text("task") if "task" in table else [""] * len(table)
    of_task = {task: lengths[rows].mean() for task, rows in columns.rows_by(tasks).items()}
    return sorted(groups.items(), key=lambda each: (-of_task[tasks[each[1][0]]], _gpus(table, each[1])))


def _cell(table: Table, names: tuple[str, ...], rows: Rows) -> str:
    column = table.find(*names)
    return table.cells[column][rows[0]] if column else ""


def _gpus(table: Table, rows: Rows) -> int:
    column = table.find(*_GPUS)
    return int(np.fmax(columns.counts(table, column)[rows[0]], 1)) if column else 1
