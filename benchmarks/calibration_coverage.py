"""How often is a calibrated promise above the truth? Synthetic logs of every shape, with known truth.

For each log, the router is asked for every tolerance from 0.10 to 0.60. A promise is false if the true
chance of success at the budget that it names is below 1 - ε. At 90 % confidence, no tolerance should get a
false promise in more than about a tenth of the logs.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.stats import lognorm, nbinom

from benchmarks.calibration import wilson
from benchmarks.calibration_common import print_table
from thinkwatt.energy.profile import Floats
from thinkwatt.lab.calibration.curve import fit_curve
from thinkwatt.lab.calibration.evidence import gather

TOLERANCES = np.arange(10, 61, 5) / 100
GRID = np.array([1000, 2000, 3000, 4000, 6000, 8000, 12_000, 16_000, 24_000, 32_000, np.inf])


@dataclass(frozen=True, slots=True)
class Truth:
    """A run that finishes is right with chance `ceiling`, and one that is cut short with `when_cut`."""

    finished_by: Callable[[Floats], Floats]
    length_at: Callable[[Floats], Floats]
    ceiling: float
    when_cut: float = 0.0

    def success(self, budgets: Floats) -> Floats:
        finished = self.finished_by(budgets)
        return self.ceiling * finished + self.when_cut * (1.0 - finished)

    def log(self, budgets: Floats, run: NDArray[np.intp], random: np.random.Generator) -> tuple[Floats, ...]:
        """Budgets, tokens and results. Rows with the same number in `run` are cuts of one run."""
        lengths = np.ceil(self.length_at(random.random(run.max() + 1)))[run]
        luck = random.random(run.max() + 1)[run]
        correct = luck < np.where(lengths <= budgets, self.ceiling, self.when_cut)
        return budgets, np.minimum(lengths, budgets), correct.astype(float)


# Each ceiling lies just under a value of 1 - ε, which is where a false promise is likeliest.
_ATTEMPTS, _HEAVY = nbinom(8, 0.03, loc=8), lognorm(0.9, scale=4000)
TRUTHS = {
    "the law": Truth(
        lambda b: _ATTEMPTS.cdf(np.minimum(b, 1e9) / 20), lambda q: 20 * _ATTEMPTS.ppf(q), 0.899
    ),
    "heavy tail": Truth(_HEAVY.cdf, _HEAVY.ppf, 0.95),
    "good guesses": Truth(_HEAVY.cdf, _HEAVY.ppf, 0.799, 0.45),
    "flat": Truth(_HEAVY.cdf, _HEAVY.ppf, 0.699, 0.699),
}


def _separate(budgets: Floats) -> tuple[Floats, NDArray[np.intp]]:
    return budgets, np.arange(len(budgets))


def _scattered(rows: int, random: np.random.Generator) -> Floats:
    return np.exp(random.uniform(np.log(1000), np.log(32_000), rows)).round()


SHAPES: dict[str, Callable[[np.random.Generator], tuple[Floats, NDArray[np.intp]]]] = {
    "uncapped, 10 runs": lambda _: _separate(np.full(10, np.inf)),
    "uncapped, 200 runs": lambda _: _separate(np.full(200, np.inf)),
    "3 budgets, 100 runs each": lambda _: _separate(np.repeat([2000.0, 8000.0, 32_000.0], 100)),
    "11 budgets, 64 runs each": lambda _: _separate(np.repeat(GRID, 64)),
    "11 budgets, 700 runs unevenly": lambda random: _separate(
        random.choice(GRID, 700, p=random.dirichlet(np.ones(11)))
    ),
    "200 runs, each its own budget": lambda random: _separate(_scattered(200, random)),
    "2,000 runs, each its own budget": lambda random: _separate(_scattered(2000, random)),
    "64 runs cut at 11 budgets": lambda _: (np.repeat(GRID, 64), np.tile(np.arange(64), 11)),
    "5 runs cut at 64 budgets": lambda _: (np.repeat(np.arange(1, 65) * 500.0, 5), np.tile(np.arange(5), 64)),
    "64 runs, each cut at its own 20": lambda random: (_scattered(1280, random), np.tile(np.arange(64), 20)),
}


def _plain_table(budgets: Floats, correct: Floats) -> list[float]:
    bounds = {b: wilson(correct[budgets == b].mean(), int((budgets == b).sum())) for b in np.unique(budgets)}
    return [min((b for b, bound in bounds.items() if bound >= 1 - each), default=0.0) for each in TOLERANCES]


def _judge(truth: Truth, chosen: list[list[float]]) -> str:
    """The worst tolerance's share of false promises, and the share of reachable tolerances truly promised."""
    budgets = np.array(chosen, dtype=float)
    kept = truth.success(budgets) >= 1.0 - TOLERANCES
    false = ((budgets > 0) & ~kept).mean(axis=0).max()
    reachable = truth.ceiling >= 1.0 - TOLERANCES
    return f"{false:.0%} / {((budgets > 0) & kept)[:, reachable].mean():.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=300, help="logs for each shape and truth")
    logs = parser.parse_args().logs
    random = np.random.default_rng(0)
    rows = []
    for shape, draw in SHAPES.items():
        fitted, plain = [], []
        for truth in TRUTHS.values():
            samples = [truth.log(*draw(random), random) for _ in range(logs)]
            curves = [fit_curve(gather(budgets, tokens, right)).curve for budgets, tokens, right in samples]
            fitted.append(
                _judge(truth, [[c.least_budget(1 - each) or 0 for each in TOLERANCES] for c in curves])
            )
            if shape.startswith("11 budgets"):
                plain.append(
                    _judge(truth, [_plain_table(budgets, correct) for budgets, _, correct in samples])
                )
        rows.append((shape, *fitted))
        if plain:
            rows.append(("the same, by a plain table", *plain))
    title = f"False promises at the worst tolerance / reachable tolerances truly promised; {logs} logs a cell"
    print_table(title, ("log", *TRUTHS), rows)


if __name__ == "__main__":
    main()
