"""The paper's experiment on prediction errors: simulated, in closed form, and fitted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thinkwatt.energy.deficit import BrownianBattery
from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.paper.monte_carlo import estimate_deficit
from thinkwatt.lab.paper.transition import Fit, fit_regimes
from thinkwatt.lab.paper.workload import Workload, route_workload

PAPER_TRIALS = 100
MAX_TRIALS = 1_000_000
# The paper's text gives neither its error levels nor the spacing of its horizons.
ERRORS = (0.0, 0.05, 0.1, 0.2)
HORIZONS = np.arange(100, 10_001, 100)


@dataclass(frozen=True, slots=True)
class Series:
    """E[D_T] at each of `HORIZONS`, for one prediction error."""

    error: float
    battery: BrownianBattery
    closed_form_j: Floats
    mean_j: Floats
    deviation_j: Floats
    standard_error_j: Floats
    fit: Fit
    closed_form_fit: Fit

    def gaps(self, offset_j: float = 0.0) -> Floats:
        """Simulated mean less closed form, in standard errors; NaN where all trials gave the same."""
        scale_j = np.where(self.standard_error_j > 0.0, self.standard_error_j, np.nan)
        return (self.mean_j - self.closed_form_j + offset_j) / scale_j


@dataclass(frozen=True, slots=True)
class Experiment:
    """`series` follows `ERRORS`, so the first is the dispatcher that makes none."""

    trials: int
    seed: int
    workload: Workload
    series: tuple[Series, ...]


def run_experiment(
    trials: int = PAPER_TRIALS, seed: int = 0, on_trial: Callable[[], object] = lambda: None
) -> Experiment:
    if not 2 <= trials <= MAX_TRIALS:
        raise InputError(f"trials must be from 2 to {MAX_TRIALS:,}, not {trials}; the paper ran 100")
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}")
    workload, horizons_s = route_workload(), HORIZONS.astype(float)
    found = estimate_deficit(workload, ERRORS, HORIZONS, trials, seed, on_trial)
    series = []
    for row, error in enumerate(ERRORS):
        battery = workload.battery(error)
        closed_form_j = np.array([battery.mean_j(horizon_s) for horizon_s in horizons_s.tolist()])
        series.append(
            Series(
                error=error,
                battery=battery,
                closed_form_j=closed_form_j,
                mean_j=found.mean_j[row],
                deviation_j=found.deviation_j[row],
                standard_error_j=found.standard_error_j[row],
                fit=fit_regimes(horizons_s, found.mean_j[row]),
                closed_form_fit=fit_regimes(horizons_s, closed_form_j),
            )
        )
    return Experiment(trials, seed, workload, tuple(series))
