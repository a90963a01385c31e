"""The coefficients of `routing.cost.Cost`, fitted to measured time or energy."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from thinkwatt.energy.profile import Floats

MIN_ROWS = 5
# The cost model has no fixed term, and below this length start-up and the meter's window dominate a reading.
SHORT_TOKENS = 128
_FOLDS = 5


@dataclass(frozen=True, slots=True)
class Measurements:
    """One model's seconds, or its joules, in `amounts`. All of them, and all `tokens`, are positive."""

    tokens: Floats
    prompt_tokens: Floats
    amounts: Floats


@dataclass(frozen=True, slots=True)
class CostFit:
    """`held_out` predicts each row of `used` from a fit that saw no row of its length."""

    per_token: float
    per_token2: float
    per_prompt_token: float
    used: Measurements
    held_out: Floats

    def error(self, quantile: float = 0.5) -> float:
        """The held-out error, relative to the measurement."""
        return float(np.quantile(np.abs(self.held_out / self.used.amounts - 1.0), quantile))


def fit_cost(measured: Measurements) -> CostFit:
    """Needs `MIN_ROWS` rows. Where lengths are too few to hold out, rows are held out instead."""
    long = measured.tokens >= SHORT_TOKENS
    rows = long if long.sum() >= max(MIN_ROWS, len(long) / 4) else np.ones_like(long)
    tokens, prompts, amounts = measured.tokens[rows], measured.prompt_tokens[rows], measured.amounts[rows]
    # Curvature cannot be told from slope over a narrow range, and a wrong guess grows with the square.
    curved = len(np.unique(tokens)) >= 3 and tokens.max() >= 2.0 * tokens.min()
    terms = np.column_stack([tokens, np.square(tokens + prompts) * curved, prompts])
    lengths, rank = np.unique(tokens, return_inverse=True)
    folds = (rank if len(lengths) >= _FOLDS else np.arange(len(tokens))) % _FOLDS
    held_out = np.empty(len(tokens))
    for fold in range(_FOLDS):
        out = folds == fold
        held_out[out] = terms[out] @ _solve(terms[~out], amounts[~out])
    found = _solve(terms, amounts)
    found[1:] *= (terms * found / amounts[:, None]).max(axis=0)[1:] > 1e-6
    # Four figures are more than any meter gives, and keep the site file readable.
    linear, quadratic, prompt = (float(f"{each:.4g}") for each in found)
    used = Measurements(tokens, prompts, amounts)
    return CostFit(linear, quadratic, prompt, used, held_out)


def _solve(terms: Floats, amounts: Floats) -> Floats:
    """Non-negative coefficients of least relative error, with wild readings weighted down.

    The error is relative to the prediction, and the search starts from the median cost per token:
    relative to the measurement, one reading near zero would outweigh all the rest.
    """
    per_token = np.array([np.median(amounts / terms[:, 0]), 0.0, 0.0])
    scales = np.maximum(terms.max(axis=0), 1.0)
    coefficients = per_token
    for _ in range(20):
        predicted = np.maximum(terms @ coefficients, 1e-30)
        misses = np.abs(np.log(amounts / predicted))
        usual = max(float(np.median(misses)), 1e-3)
        weights = np.maximum(1.0 - np.square(misses / (9.0 * usual)), 0.0) / predicted
        coefficients = nnls(terms / scales * weights[:, None], amounts * weights)[0] / scales
    # The router divides by the linear term, and no token is free.
    return np.asarray(np.maximum(coefficients, per_token * 1e-6))
