"""From evidence to the curve that the service routes on."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import floor

import numpy as np
from scipy.optimize import isotonic_regression

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.calibration.evidence import Design, Evidence, lower_bound
from thinkwatt.lab.calibration.law import Law, Points, fit_law
from thinkwatt.routing.catalog import Curve

_STEPS = (10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 40, 45, 50, 60, 70, 80, 90)
_ROUND_BUDGETS = np.array([step * 10.0**power for power in range(12) for step in _STEPS])
_MAX_LEVELS = 24
# Fewer rows than this say too little by themselves, so they are taken together with their neighbours.
_FEW_ROWS = 12
_TOKEN_ROWS = 50
_LEAST_PROMISE = 0.01


@dataclass(frozen=True, slots=True)
class Fit:
    """`curve` follows `law` if `follows_law`, else the observed rates."""

    curve: Curve
    evidence: Evidence
    observed: Points
    law: Law | None
    law_fits: bool
    follows_law: bool
    same_runs: bool


def fit_curve(
    evidence: Evidence, confidence: float = 0.9, tokens_per_attempt: int = 20, answer_tokens: int = 0
) -> Fit:
    risk, grid = 1.0 - confidence, _grid(evidence)
    bounds = _empirical_bounds(evidence, grid, risk)
    one_budget = evidence.budgets[0] == evidence.budgets[-1]
    same_runs = bool(one_budget) or evidence.design is Design.SAME_RUNS
    observed = _finishing_points(evidence, grid) if one_budget else _direct_points(evidence, grid)
    law = fit_law(observed, tokens_per_attempt, ceiling=True)
    law_fits = follows_law = law is not None and law.fits(observed, same_runs)
    if law is not None and law_fits:
        by_law = _law_bounds(law, evidence, observed, grid, risk)
        if not one_budget:
            gaps = np.diff(np.searchsorted(evidence.budgets, grid, side="right"), prepend=0) == 0
            # Among separate samples, a bound above all of the law's is one sample's luck.
            between = bounds if same_runs else np.minimum(bounds, by_law.max())
            by_law = np.where(gaps, np.maximum(by_law, between), by_law)
        # On the same runs the law has no noise to average out, so it may not cost the best promise.
        follows_law = not same_runs or bool(by_law.max() >= bounds.max() - 1e-9)
        if follows_law:
            bounds = by_law
    curve = _staircase(evidence, grid, bounds, answer_tokens)
    return Fit(curve, evidence, observed, law, law_fits, follows_law, same_runs)


def lower_of(first: Curve, second: Curve) -> Curve:
    """At every budget, the lower of two promises, with the tokens of the first."""
    budgets = sorted({*first.budgets, *second.budgets})
    steps: dict[int, float] = {}
    for budget in budgets:
        promise = min(first.success_at(budget), second.success_at(budget))
        if promise > max(steps.values(), default=0.0):
            steps[budget] = promise
    steps = steps or {budgets[-1]: 0.0}
    means, deviations = zip(*map(first.tokens_at, steps), strict=True)
    return Curve(tuple(steps), tuple(steps.values()), means, deviations, min(first.samples, second.samples))


def _grid(evidence: Evidence) -> Floats:
    """The budgets that many rows used, and round figures wherever those leave a gap."""
    levels, counts = np.unique(evidence.budgets, return_counts=True)
    capped = np.isfinite(levels)
    longest = evidence.tokens[np.isinf(evidence.budgets)].max(initial=0.0)
    top = max(levels[capped].max(initial=1.0), longest)
    low = min(levels[0], max(evidence.tokens.min(), 1.0))
    first, last = np.searchsorted(_ROUND_BUDGETS, [low, top])
    rounds = _ROUND_BUDGETS[first : last + 1]
    if top in levels or not len(rounds):
        rounds = np.append(rounds[rounds < top], top)
    busy = levels[capped & (counts >= min(_FEW_ROWS, max(counts.max(), 2)))]
    if len(busy) > _MAX_LEVELS:
        busy = busy[np.maximum(np.searchsorted(busy, rounds, side="right") - 1, 0)]
    return np.union1d(rounds, busy)


def _empirical_bounds(evidence: Evidence, grid: Floats, risk: float) -> Floats:
    """At each budget, the best bound from a few sets of rows, which share the risk between them.

    The sets depend on budgets and lengths, not on which answers were right. Rows at lower budgets speak
    for a higher one because success is taken not to fall. Rows at higher budgets count as a success
    only if they finished within this one.
    """
    budgets = evidence.budgets
    rates = _rates_at_own_budget(evidence)
    most = evidence.worth(slice(None))
    bounds = np.zeros(len(grid))
    start = 0
    for index, budget in enumerate(grid):
        end = int(np.searchsorted(budgets, budget, side="right"))
        windows = _windows_below(evidence, end, most) if end > start else ()
        estimates = [(float(rates[rows].mean()), runs) for rows, runs in windows]
        above = slice(start, None)
        runs = evidence.worth(above)
        if end < len(budgets) and (not estimates or runs >= 2.0 * estimates[0][1]):
            estimates.append((float((evidence.needs[above] <= budget).mean()), runs))
        bounds[index] = max((lower_bound(*each, risk / len(estimates)) for each in estimates), default=0.0)
        start = end
    return bounds


def _rates_at_own_budget(evidence: Evidence) -> Floats:
    """For each row, the success rate at its budget.

    The router takes the first budget whose bound suffices, so among separate samples it would find the
    luckiest; isotonic regression levels such luck. In cuts of the same runs the luck is mostly shared, and a
    peak marks answers that more thinking spoils, so it stands.
    """
    _, level, counts = np.unique(evidence.budgets, return_inverse=True, return_counts=True)
    rates = np.bincount(level, np.isfinite(evidence.needs) & (evidence.needs <= evidence.budgets)) / counts
    if evidence.design is not Design.SAME_RUNS:
        rates = isotonic_regression(rates, weights=counts).x
    return np.asarray(rates[level])


def _windows_below(evidence: Evidence, end: int, most: float) -> Iterator[tuple[slice, float]]:
    """Ever more of the rows before `end`, whole budgets at a time, each set worth twice the last."""
    size, kept = 1 if evidence.design is Design.SAME_RUNS else _FEW_ROWS, 0.0
    while 2.0 * kept <= most:
        start = int(np.searchsorted(evidence.budgets, evidence.budgets[max(end - size, 0)]))
        rows = slice(start, end)
        if (runs := evidence.worth(rows)) >= 2.0 * kept:
            yield rows, runs
            kept = runs
        if start == 0:
            return
        size = 2 * (end - start)


def _finishing_points(evidence: Evidence, grid: Floats, start: int = 0) -> Points:
    """The share of the rows from `start` on that finished, correctly, within each budget."""
    needs = np.sort(evidence.needs[start:])
    rates = np.searchsorted(needs, grid, side="right") / len(needs)
    return Points(grid, rates, np.full(len(grid), evidence.worth(slice(start, None))))


def _direct_points(evidence: Evidence, grid: Floats) -> Points:
    """Success at the logged budgets, with uncapped runs at the largest budget of the grid."""
    budgets = np.minimum(evidence.budgets, grid[-1])
    found, start = [], 0
    for end in np.unique(np.searchsorted(budgets, grid, side="right")).tolist():
        if end == len(budgets) or min(end - start, len(budgets) - end) >= _FEW_ROWS:
            rows = slice(start, end)
            rate = (evidence.needs[rows] <= budgets[rows]).mean()
            found.append((budgets[rows].mean(), rate, evidence.worth(rows)))
            start = end
    return Points(*np.array(found).T)


def _law_bounds(law: Law, evidence: Evidence, observed: Points, grid: Floats, risk: float) -> Floats:
    """Bounds around the law, but only at budgets that were observed: it smooths and never fills a gap."""
    at = np.minimum(np.searchsorted(grid, observed.budgets - 1e-6), len(grid) - 1)
    rates, runs = law.success(observed.budgets), observed.runs
    if evidence.budgets[0] < evidence.budgets[-1] and evidence.worth(slice(None)) == len(evidence.budgets):
        # Separate runs lend each other strength through the law. Half of the risk is set aside for a
        # misfit too small for the test to see.
        rates, runs, risk = (
            np.minimum(rates, observed.rates.max()),
            law.worth(observed, observed.budgets),
            risk / 2,
        )
    else:
        rates = np.minimum(rates, np.maximum.accumulate(observed.rates))
    bounds = np.zeros(len(grid))
    np.maximum.at(bounds, at, [lower_bound(*each, risk) for each in zip(rates, runs, strict=True)])
    return bounds


def _staircase(evidence: Evidence, grid: Floats, bounds: Floats, answer_tokens: int) -> Curve:
    """Only the budgets at which the promise rises, since the router would choose no other."""
    steps: dict[int, float] = {}
    best = 0.0
    for budget, bound in zip(grid, bounds, strict=True):
        worth_a_line = bound >= min(_LEAST_PROMISE, bounds.max())
        if worth_a_line and (promise := floor(bound * 10_000) / 10_000) > best:
            steps[int(budget)] = best = promise
    steps = steps or {int(grid[-1]): 0.0}
    spent = [_tokens_under(evidence, budget, answer_tokens) for budget in steps]
    return Curve(
        tuple(steps),
        tuple(steps.values()),
        tuple(np.maximum.accumulate([each.mean() for each in spent]).round().tolist()),
        tuple(float(each.std().round()) for each in spent),
        round(evidence.worth(slice(None))),
    )


def _tokens_under(evidence: Evidence, budget: int, answer_tokens: int) -> Floats:
    """What the rows nearest above `budget` would have generated under it, answer included."""
    budgets, tokens = evidence.budgets, evidence.tokens
    start = int(np.searchsorted(budgets, budget))
    end = int(np.searchsorted(budgets, budgets[min(start + _TOKEN_ROWS, len(budgets)) - 1], side="right"))
    start = min(start, max(end - _FEW_ROWS, 0))
    caps, spent = budgets[start:end], tokens[start:end]
    cut = spent >= caps
    answer = (spent - caps)[cut].mean() if cut.any() else answer_tokens
    return np.where(cut, spent - caps + budget, np.minimum(spent, budget + answer))
