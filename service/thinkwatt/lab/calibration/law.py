"""The paper's success law, with a ceiling, fitted to observed success rates."""

from dataclasses import dataclass
from math import asin, exp, expm1, log, sin, sqrt

import numpy as np
from scipy.optimize import leastsq
from scipy.special import betainc, chdtrc, rel_entr

from thinkwatt.energy.profile import Floats

# Three parameters pass through any three points, so a fit to fewer than this shows nothing.
MIN_POINTS = 5
_EDGE = 1e-9


@dataclass(frozen=True, slots=True)
class Points:
    """Observed success `rates`, each worth `runs` independent runs."""

    budgets: Floats
    rates: Floats
    runs: Floats


@dataclass(frozen=True, slots=True)
class Law:
    """c · I_p(m, Ω/ω - m + 1): `ceiling` c, `capability` p, `skills` m and `tokens_per_attempt` ω.

    The paper's own law has c = 1. Here m need not be whole.
    """

    ceiling: float
    capability: float
    skills: float
    tokens_per_attempt: int

    def success(self, budgets: Floats) -> Floats:
        spare = np.maximum(budgets / self.tokens_per_attempt - self.skills + 1.0, _EDGE)
        return np.asarray(self.ceiling * betainc(self.skills, spare, self.capability))

    def worst_error(self, points: Points) -> float:
        return float(np.abs(self.success(points.budgets) - points.rates).max())

    def fits(self, points: Points, same_runs: bool) -> bool:
        """Whether sampling noise explains the misses.

        Separate runs get a deviance test at the 10 % level. Points from the same runs share their noise,
        which would make that test pass almost anything, so each must be within one standard error.
        """
        if same_runs:
            middle = (points.rates * points.runs + 1.0) / (points.runs + 2.0)
            errors = np.sqrt(middle * (1.0 - middle) / points.runs)
            return bool((np.abs(self.success(points.budgets) - points.rates) <= errors).all())
        fitted = self.success(points.budgets)
        # A point where the law and the data both say "never" tests nothing, and earns no degree of freedom.
        telling = int((np.maximum(fitted, points.rates) * points.runs >= 0.5).sum())
        deviance = np.square(_residuals(self, points)).sum()
        return telling >= MIN_POINTS - 1 and bool(chdtrc(telling - 3, deviance) > 0.1)

    def worth(self, points: Points, budgets: Floats) -> Floats:
        """How many direct runs at each budget would be as precise as this fit, by the delta method."""
        everywhere = np.concatenate([points.budgets, budgets])
        success = self.success(everywhere)
        slopes = np.column_stack(
            [
                (Law(*nudged, self.tokens_per_attempt).success(everywhere) - success) / 1e-5
                for nudged in (
                    (self.ceiling * (1 - 1e-5), self.capability, self.skills),
                    (self.ceiling, self.capability * (1 - 1e-5), self.skills),
                    (self.ceiling, self.capability, self.skills * (1 - 1e-5)),
                )
            ]
        )
        total, seen = points.runs.sum(), len(points.budgets)
        slopes /= np.sqrt(success * (1.0 - success) + 1.0 / total)[:, None]
        information = slopes[:seen].T @ (points.runs[:, None] * slopes[:seen]) + _EDGE * np.eye(3)
        leverage = np.einsum("ij,ji->i", slopes[seen:], np.linalg.solve(information, slopes[seen:].T))
        return np.asarray(1.0 / np.maximum(leverage, 1.0 / total))


def fit_law(points: Points, tokens_per_attempt: int, *, ceiling: bool) -> Law | None:
    """The binomial maximum-likelihood fit; None if the points are too few, or never succeed."""
    best_rate = float(points.rates.max(initial=0.0))
    if len(points.budgets) < MIN_POINTS or not best_rate:
        return None

    def law(free: Floats) -> Law:
        # Searched by skills and mean length, which are nearly uncorrelated, and free of bounds.
        skills = 1.0 + exp(min(free[0], 12.0))
        hazard = tokens_per_attempt * skills / exp(min(max(free[1], 0.0), 40.0))
        top = sin(free[2]) ** 2 if ceiling else 1.0
        return Law(top, min(-expm1(-hazard), 1.0 - _EDGE), skills, tokens_per_attempt)

    def misses(free: Floats) -> Floats:
        return _residuals(law(free), points)

    halfway = log(points.budgets[np.argmax(points.rates >= best_rate / 2.0)])
    top = [asin(sqrt(0.95 * best_rate))] if ceiling else []
    starts = [0.0, halfway, *top], [2.5, halfway, *top]
    found = [law(leastsq(misses, start, full_output=True, ftol=1e-5)[0]) for start in starts]
    return min(found, key=lambda each: np.square(_residuals(each, points)).sum())


def _residuals(law: Law, points: Points) -> Floats:
    """Signed roots of the binomial deviance, so that least squares is maximum likelihood."""
    fitted, rates = np.clip(law.success(points.budgets), _EDGE, 1.0 - _EDGE), points.rates
    divergence = np.maximum(rel_entr(rates, fitted) + rel_entr(1.0 - rates, 1.0 - fitted), 0.0)
    return np.asarray(np.sign(rates - fitted) * np.sqrt(2.0 * points.runs * divergence))
