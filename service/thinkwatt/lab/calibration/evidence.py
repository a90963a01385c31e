"""One model's logged runs on one class, and how much independent evidence they hold."""

from collections import Counter
from dataclasses import dataclass
from enum import Enum
from math import ceil, log, sqrt

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from thinkwatt.energy.profile import Floats

# How far an answer may take `tokens` past the budget before the engine is held to have ignored it.
_ANSWER_TOKENS, _ANSWER_SHARE = 2048, 0.25


class Design(Enum):
    """How rows at different budgets relate. Rows at one budget are always separate runs."""

    INDEPENDENT = "separate runs"
    GRID = "a grid of budgets, perhaps of the same tasks"
    SAME_RUNS = "the same runs cut at several budgets"


@dataclass(frozen=True, slots=True)
class Evidence:
    """Rows in order of budget, which is infinite for an uncapped run.

    `needs` is the least budget at which a row counts as a success, and infinite for a wrong answer.
    `questions` numbers each row's question, where the log names more than one.
    """

    budgets: Floats
    tokens: Floats
    needs: Floats
    overran: int
    design: Design
    questions: NDArray[np.intp] | None

    def worth(self, rows: slice) -> float:
        """The number of independent runs that these rows are sure to be worth."""
        budgets, tokens = self.budgets[rows], self.tokens[rows]
        runs = float(len(budgets))
        if not runs:
            return 0.0
        if self.design is not Design.INDEPENDENT and budgets[0] != budgets[-1]:
            # The variance of the mean if every budget's sample moved with every other's.
            runs = float(runs / np.sqrt(_counts(budgets)).sum()) ** 2
            if self.design is Design.SAME_RUNS:
                runs = max(runs, _clusters(tokens[tokens < budgets]))
        return runs if self.questions is None else min(runs, _clusters(self.questions[rows]))


def gather(
    budgets: ArrayLike,
    tokens: ArrayLike,
    correct: ArrayLike,
    questions: ArrayLike | None = None,
    answer_tokens: int = 0,
) -> Evidence:
    order = np.argsort(budgets, kind="stable")
    caps, spent = np.asarray(budgets, float)[order], np.asarray(tokens, float)[order]
    right = np.asarray(correct, bool)[order]
    overran = spent > caps + np.maximum(max(answer_tokens, _ANSWER_TOKENS), _ANSWER_SHARE * caps)
    needs = np.where(right, np.where(overran, spent, np.minimum(spent, caps)), np.inf)
    numbers = None if questions is None else np.unique(questions, return_inverse=True)[1][order]
    several = numbers is not None and numbers.any()
    design = _design(caps, spent, right)
    return Evidence(caps, spent, needs, int(overran.sum()), design, numbers if several else None)


def lower_bound(rate: float, runs: float, risk: float) -> float:
    """Wilson's one-sided score bound, which the true rate is below with chance about `risk`.

    Wilson's is too bold after a few runs with no failure, so the exact bound for that case caps it.
    """
    if rate <= 0.0 or runs <= 0.0:
        return 0.0
    spread = float(ndtri(risk)) ** 2 / runs
    root = sqrt(spread * (max(rate * (1.0 - rate), 0.0) + spread / 4.0))
    wilson = rate * rate / (rate + spread / 2.0 + root)
    return min(wilson, float(risk ** (1.0 / runs)))


def runs_to_promise(success: float, risk: float) -> int:
    """The fewest runs, all correct, whose lower bound reaches `success`."""
    return ceil(log(risk) / log(success))


def _counts(values: ArrayLike) -> NDArray[np.intp]:
    return np.unique(values, return_counts=True)[1]


def _clusters(labels: Floats | NDArray[np.intp]) -> float:
    """Kish's effective number, if rows with one label are copies of each other."""
    return len(labels) ** 2 / float(np.square(_counts(labels)).sum()) if len(labels) else 0.0


def _design(budgets: Floats, tokens: Floats, correct: NDArray[np.bool_]) -> Design:
    counts = _counts(budgets)
    if len(counts) == 1:
        return Design.INDEPENDENT
    finished = tokens < budgets
    if _lengths_recur(budgets[finished], tokens[finished], correct[finished]):
        return Design.SAME_RUNS
    if counts.max() == 1:
        round_steps = np.gcd.reduce(budgets[np.isfinite(budgets)].astype(np.int64)) >= 100
        one_run = round_steps and len(np.unique(tokens[finished])) <= 1
        return Design.SAME_RUNS if one_run else Design.INDEPENDENT
    full = counts[counts >= 0.75 * counts.max()]
    balanced = len(full) > 1 and 2 * full.sum() >= len(budgets)
    # Runs logged at each checkpoint that they reach thin out as the budget grows.
    thinning = len(counts) > 4 and counts[1] > 1 and bool((np.diff(counts[:-1]) <= 0).all())
    return Design.GRID if balanced or thinning else Design.INDEPENDENT


def _lengths_recur(budgets: Floats, tokens: Floats, correct: NDArray[np.bool_]) -> bool:
    """Whether finished runs turn up again under other budgets, far more often than chance allows.

    Chance is gauged by pairs whose lengths are one step apart: a token, unless the log rounds its counts.
    A length seen both right and wrong is not that of a single run, and is left out.
    """
    mixed = set(np.intersect1d(tokens[correct], tokens[~correct]).tolist())
    lengths = tokens.tolist()
    anywhere, at_budget = Counter(lengths), Counter(zip(lengths, budgets.tolist(), strict=True))

    def pairs(apart: int) -> float:
        return 0.5 * sum(
            count * (anywhere[length + apart] - at_budget[length + apart, budget])
            for (length, budget), count in at_budget.items()
            if length not in mixed
        )

    chance = pairs(int(np.gcd.reduce(tokens.astype(np.int64))) or 1)
    return pairs(0) > 1.2 * chance + 4.0 * sqrt(chance) + 2.0
