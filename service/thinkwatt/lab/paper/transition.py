"""Where E[D_T] turns from √T to linear, by the penalised BIC of the paper's appendix."""

from dataclasses import dataclass
from math import log

import numpy as np

from thinkwatt.energy.profile import Floats

PENALTY = 2.0
PURE_PARAMETERS = 2
SEGMENTED_PARAMETERS = 5
# Two points would fit a segment exactly, whatever its shape.
_LEAST_POINTS = 3


@dataclass(frozen=True, slots=True)
class Line:
    """m·x + b in joules, where x is √T or T."""

    slope: float
    intercept_j: float

    def at(self, x: Floats) -> Floats:
        return self.slope * x + self.intercept_j


@dataclass(frozen=True, slots=True)
class Fit:
    """`root` holds before `transition_s` and `linear` from then on; with none, `root` holds throughout."""

    root: Line
    linear: Line | None
    transition_s: float | None
    pure_bic: float
    segmented_bic: float


def fit_regimes(horizons_s: Floats, deficit_j: Floats) -> Fit:
    """Try every breakpoint, and accept the best only if it scores below a pure square root."""
    count, roots = len(horizons_s), np.sqrt(horizons_s)
    # On an exact curve, rounding error alone must not choose the model.
    least_mse = (1e-9 * float(np.abs(deficit_j).max())) ** 2 or 1e-300

    def bic(squares: float, parameters: int) -> float:
        return count * log(max(squares / count, least_mse)) + PENALTY * parameters * log(count)

    def split(at: int) -> tuple[float, int, Line, Line]:
        root, before = _least_squares(roots[:at], deficit_j[:at])
        linear, after = _least_squares(horizons_s[at:], deficit_j[at:])
        return bic(before + after, SEGMENTED_PARAMETERS), at, root, linear

    pure, squares = _least_squares(roots, deficit_j)
    pure_bic = bic(squares, PURE_PARAMETERS)
    segmented_bic, at, root, linear = min(map(split, range(_LEAST_POINTS, count - _LEAST_POINTS + 1)))
    if segmented_bic < pure_bic:
        return Fit(root, linear, float(horizons_s[at]), pure_bic, segmented_bic)
    return Fit(pure, None, None, pure_bic, segmented_bic)


def _least_squares(x: Floats, y: Floats) -> tuple[Line, float]:
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred))
    line = Line(slope, float(y.mean() - slope * x.mean()))
    residuals = y - line.at(x)
    return line, float(residuals @ residuals)
