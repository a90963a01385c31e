"""Trials of the lumped myopic dispatcher, each a few array operations by way of Theorem 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.paper.workload import Workload
from thinkwatt.lab.paper_tasks import ARRIVALS_PER_S, HARVEST_VARIANCE_J2

Integers = NDArray[np.int64]


@dataclass(frozen=True, slots=True)
class Trial:
    """All that is random in one trial. Every prediction error is run on the same draws.

    `harvest_j` and `arrivals` hold one entry a slot; `kinds` and `luck` one a task, in order of arrival.
    A task is sent wrong when its `luck` is below the prediction error.
    """

    harvest_j: Floats
    arrivals: Integers
    kinds: Integers
    luck: Floats


@dataclass(frozen=True, slots=True)
class Estimate:
    """D_T across trials, with a row for each prediction error and a column for each horizon."""

    mean_j: Floats
    deviation_j: Floats
    standard_error_j: Floats


def draw_trial(rng: np.random.Generator, workload: Workload, slots: int) -> Trial:
    """Gamma harvests and Poisson arrivals, as in the appendix."""
    scale_j = HARVEST_VARIANCE_J2 / workload.supply_w
    harvest_j = rng.gamma(workload.supply_w / scale_j, scale_j, slots)
    arrivals = rng.poisson(ARRIVALS_PER_S, slots)
    tasks = int(arrivals.sum())
    return Trial(harvest_j, arrivals, rng.integers(len(workload.least_j), size=tasks), rng.random(tasks))


def deficits_j(trial: Trial, workload: Workload, errors: Sequence[float], horizons: Integers) -> Floats:
    """D_T = (-min B_t)⁺ for each error and horizon. Horizons rise, and the last is the trial's length."""
    least_j = np.take(workload.least_j, trial.kinds)
    excess_j = np.take(workload.mistaken_j, trial.kinds) - least_j
    harvested_j, arrived = trial.harvest_j.cumsum(), trial.arrivals.cumsum()
    starts = np.concatenate(([0], horizons[:-1]))
    consumed_j = np.zeros(len(least_j) + 1)
    deepest_j = np.empty((len(errors), len(horizons)))
    for row, error in zip(deepest_j, errors, strict=True):
        np.cumsum(least_j + excess_j * (trial.luck < error), out=consumed_j[1:])
        np.maximum.reduceat(consumed_j.take(arrived) - harvested_j, starts, out=row)
    return np.maximum.accumulate(deepest_j.clip(min=0.0), axis=1)


def estimate_deficit(
    workload: Workload,
    errors: Sequence[float],
    horizons: Integers,
    trials: int,
    seed: int,
    on_trial: Callable[[], object] = lambda: None,
) -> Estimate:
    """Welford's running moments, so that memory does not grow with the number of trials."""
    rng = np.random.default_rng(seed)
    mean_j = np.zeros((len(errors), len(horizons)))
    squares_j2 = np.zeros_like(mean_j)
    for count in range(1, trials + 1):
        found_j = deficits_j(draw_trial(rng, workload, int(horizons[-1])), workload, errors, horizons)
        surprise_j = found_j - mean_j
        mean_j += surprise_j / count
        squares_j2 += surprise_j * (found_j - mean_j)
        on_trial()
    deviation_j = np.sqrt(squares_j2 / (trials - 1))
    return Estimate(mean_j, deviation_j, deviation_j / np.sqrt(trials))
