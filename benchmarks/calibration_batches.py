"""How well the batch law predicts a batch size that it was not fitted on, in ML.ENERGY's measurements."""

import numpy as np

from benchmarks.calibration_common import print_table
from benchmarks.public_data import data_file
from thinkwatt.energy.profile import Floats
from thinkwatt.lab.calibration.batch_law import BatchFit, fit_batch_law
from thinkwatt.lab.calibration.batch_logs import read_setups
from thinkwatt.lab.calibration.columns import select
from thinkwatt.lab.readers import read_table

QUANTITIES = ("seconds", "joules")


def fits(**wanted: str) -> list[BatchFit]:
    """One for each model, workload and number of GPUs."""
    table = read_table(data_file("energy/mlenergy_v3.csv"))
    (table,) = select([table], {column: [value] for column, value in wanted.items()})
    return [fit_batch_law(setup) for setups in read_setups(table).values() for setup in setups]


def errors(found: list[BatchFit], quantity: str) -> Floats:
    return np.concatenate([fit.errors[quantity] for fit in found])


def _errors_of_one_figure(found: list[BatchFit], quantity: str) -> list[float]:
    """Without the law: each row is predicted by the median of its setup's other batch sizes."""
    misses = []
    for fit in found:
        sizes, measured = fit.used.batch.round(), getattr(fit.used, quantity)
        misses += [
            abs(np.median(measured[sizes != n]) / each - 1) for n, each in zip(sizes, measured, strict=True)
        ]
    return misses


def main() -> None:
    rows = []
    for gpu in ("H100", "B200"):
        for label, found in (("all", fits(gpu_model=gpu)), ("GPQA", fits(gpu_model=gpu, task="gpqa"))):
            law = [np.quantile(errors(found, each), q) for each in QUANTITIES for q in (0.5, 0.9)]
            fixed = [np.median(_errors_of_one_figure(found, each)) for each in QUANTITIES]
            count = len(errors(found, "seconds"))
            rows.append([gpu, label, len(found), count, *(f"{100 * each:.1f} %" for each in (*law, *fixed))])
    print_table(
        "Errors with one batch size left out; the target is a median of 5 % on all H100 rows",
        (
            *("GPU", "workloads", "setups", "rows"),
            *("time: median", "90th", "energy: median", "90th"),
            *("one fixed figure: time", "energy"),
        ),
        rows,
    )


if __name__ == "__main__":
    main()
