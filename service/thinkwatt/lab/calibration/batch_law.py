"""A server's time and energy as functions of its batch, fitted to measurements at several batch sizes."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from thinkwatt.energy.profile import Floats

# Two sizes fix each line, and a third lets one be held out.
MIN_SIZES = 3
_MAX_FOLDS = 32


@dataclass(frozen=True, slots=True)
class BatchLaw:
    """With n tasks running, each gets a token every a + b·n seconds, and the server draws `busy_w`.

    `seconds_per_token` is a, and `seconds_per_token_per_task` is b. `joules_per_token` comes on top.
    """

    seconds_per_token: float
    seconds_per_token_per_task: float
    busy_w: float
    joules_per_token: float

    def seconds(self, batch: Floats) -> Floats:
        """Between two tokens of one task."""
        return self.seconds_per_token + self.seconds_per_token_per_task * batch

    def joules(self, batch: Floats) -> Floats:
        """For one token, with its share of `busy_w`."""
        return self.busy_w * self.seconds(batch) / batch + self.joules_per_token


@dataclass(frozen=True, slots=True)
class BatchMeasurements:
    """One model on one kind of server. `seconds` and `joules` are for a token, as in `BatchLaw`.

    `setup` says what the log tells of the hardware and the workload.
    """

    batch: Floats
    seconds: Floats
    joules: Floats
    setup: str = ""
    gpu: str = ""
    gpus: int = 1
    idle_w: float | None = None

    @property
    def sizes(self) -> Floats:
        return np.unique(self.batch.round())


@dataclass(frozen=True, slots=True)
class BatchFit:
    """`errors` holds, for "seconds" and "joules", each row's relative error when its size is held out."""

    law: BatchLaw
    used: BatchMeasurements
    errors: dict[str, Floats]

    def error(self, quantity: str, quantile: float = 0.5) -> float:
        return float(np.quantile(self.errors[quantity], quantile))


def fit_batch_law(measured: BatchMeasurements) -> BatchFit:
    """Needs `MIN_SIZES` batch sizes."""
    batch, seconds, joules = measured.batch, measured.seconds, measured.joules
    folds = np.searchsorted(measured.sizes, batch.round()) % _MAX_FOLDS
    errors = {"seconds": np.empty(len(batch)), "joules": np.empty(len(batch))}
    for fold in np.unique(folds):
        out = folds == fold
        law = _solve(batch[~out], seconds[~out], joules[~out])
        errors["seconds"][out] = np.abs(law.seconds(batch[out]) / seconds[out] - 1.0)
        errors["joules"][out] = np.abs(law.joules(batch[out]) / joules[out] - 1.0)
    return BatchFit(_solve(batch, seconds, joules), measured, errors)


def _solve(batch: Floats, seconds: Floats, joules: Floats) -> BatchLaw:
    """Energy is fitted on the law's time, not the measured one, as that is what the ledger will use."""
    alone, per_task = _line(batch, seconds)
    # A site file needs some time for a token.
    alone = max(alone, 1e-6 * float(seconds.min()))
    per_token, busy_w = _line((alone + per_task * batch) / batch, joules)
    return BatchLaw(*(float(f"{each:.4g}") for each in (alone, per_task, busy_w, per_token)))


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    """The non-negative intercept and slope of least relative error."""
    intercept, slope = nnls(np.column_stack([1.0 / y, x / x.max() / y]), np.ones(len(y)))[0]
    return float(intercept), float(slope / x.max())
