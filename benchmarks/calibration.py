"""Do calibrated promises hold on runs that were not fitted? Four Qwen3 sizes on 60 AIME questions.

Each question is a class. Half of its 128 samples go through `thinkwatt calibrate`, and the router's
choices are scored on the other half. Energy is assumed proportional to parameters times tokens.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binom, norm

from benchmarks.calibration_common import calibrated_router, choose, print_table, read_rows
from thinkwatt.lab.calibration.curve import fit_curve
from thinkwatt.lab.calibration.evidence import gather
from thinkwatt.lab.calibration.report import LAW_HEADER, law_rows

BILLIONS = {"Qwen3-0.6B": 0.6, "Qwen3-1.7B": 1.7, "Qwen3-4B": 4.0, "Qwen3-8B": 8.0}
# By tolerance: the fewest classes to admit, and the most energy against uncapped 8B.
TARGETS = {0.1: (26, 0.50), 0.2: (37, 0.50), 0.3: (41, 0.45)}
ELEVEN = (1000, 2000, 4000, 6000, 8000, 12_000, 16_000, 20_000, 24_000, 32_000, inf)
GRIDS = {
    "eleven budgets": ELEVEN,
    "doubling": (500, 1000, 2000, 4000, 8000, 16_000, 32_000, inf),
    "every probe": (*range(500, 41_501, 500), inf),
    "4k, 16k, uncapped": (4000, 16_000, inf),
    "uncapped only": (inf,),
}
PROBE_TOKENS = 500

Samples = NDArray[np.intp]
Choices = dict[str, tuple[str, float, float]]
"""By class: the model, the budget and the stated chance of success."""


class Traces:
    def __init__(self, rows: list[dict[str, str]]) -> None:
        self.questions = sorted({row["question_id"] for row in rows})
        self._runs: dict[tuple[str, str], dict[int, tuple[int, bool, str]]] = {}
        for row in rows:
            run = int(row["tokens"]), row["correct"] == "1", row["probes"]
            self._runs.setdefault((row["question_id"], row["model"]), {})[int(row["sample"])] = run

    def cut(self, question: str, model: str, samples: Samples, budget: float) -> NDArray[np.int64]:
        """Tokens, then correctness. A run that does not fit spends the budget and takes its last probe."""
        runs = self._runs[question, model]
        results = [
            (tokens, correct)
            if tokens <= budget
            else (budget, probes[: int(budget) // PROBE_TOKENS][-1:] == "y")
            for tokens, correct, probes in map(runs.__getitem__, samples.tolist())
        ]
        return np.array(results, dtype=np.int64).T

    def log(self, samples: Samples, grid: Sequence[float]) -> Iterator[tuple[object, ...]]:
        for question, model in self._runs:
            for budget in grid:
                for tokens, correct in self.cut(question, model, samples, budget).T.tolist():
                    yield question, model, "" if budget == inf else budget, tokens, correct


@dataclass(frozen=True, slots=True)
class Score:
    """`below_*` count classes significantly short (one-sided, 5 %) of 1 - ε, and of the stated chance."""

    tolerance: float
    admitted: int
    accuracy: float
    energy_against: dict[str, float]
    accuracy_of: dict[str, float]
    below_tolerance: int
    below_stated: int

    def holds(self) -> list[bool]:
        fewest, most_energy = TARGETS[self.tolerance]
        return [
            self.admitted >= fewest,
            self.accuracy >= 1.0 - self.tolerance,
            self.energy_against["Qwen3-8B"] <= most_energy,
            self.below_tolerance <= 1,
        ]


def score(traces: Traces, choices: Choices, samples: Samples, tolerance: float) -> Score:
    runs = np.array(
        [traces.cut(name, model, samples, budget) for name, (model, budget, _) in choices.items()]
    )
    energy = runs[:, 0].sum(axis=1) @ [BILLIONS[model] for model, _, _ in choices.values()]
    right = runs[:, 1].sum(axis=1)
    alone = {
        model: np.array([traces.cut(name, model, samples, inf) for name in choices]) for model in BILLIONS
    }
    stated = np.array([chance for _, _, chance in choices.values()])
    return Score(
        tolerance,
        len(choices),
        float(runs[:, 1].mean()),
        {model: float(energy / (BILLIONS[model] * each[:, 0].sum())) for model, each in alone.items()},
        {model: float(each[:, 1].mean()) for model, each in alone.items()},
        int(np.sum(binom.cdf(right, len(samples), 1.0 - tolerance) < 0.05)),
        int(np.sum(binom.cdf(right, len(samples), stated) < 0.05)),
    )


def calibrated(traces: Traces, order: Samples, grid: Sequence[float]) -> list[Score]:
    router = calibrated_router(traces.log(order[:64], grid), BILLIONS)
    scores = []
    for tolerance in TARGETS:
        choices: Choices = {
            name: (option.model, option.token_budget, option.success_probability)
            for name in traces.questions
            if (option := choose(router, name, tolerance))
        }
        scores.append(score(traces, choices, order[64:], tolerance))
    return scores


def wilson(rate: float, runs: int, z: float = float(norm.ppf(0.9))) -> float:
    centre, spread = rate + z * z / (2 * runs), z * np.sqrt(rate * (1 - rate) / runs + (z / (2 * runs)) ** 2)
    return float((centre - spread) / (1 + z * z / runs))


def plain_table(traces: Traces, order: Samples) -> list[Score]:
    """The baseline: a 90 % Wilson bound for each model and budget, and the cheapest cell that suffices."""
    choices: dict[float, Choices] = {tolerance: {} for tolerance in TARGETS}
    for name in traces.questions:
        cells = []
        for model, size in BILLIONS.items():
            for budget in ELEVEN:
                tokens, correct = traces.cut(name, model, order[:64], budget).mean(axis=1)
                cells.append((size * tokens, model, budget, wilson(correct, 64)))
        for tolerance, chosen in choices.items():
            if enough := [cell for cell in cells if cell[3] >= 1.0 - tolerance]:
                chosen[name] = min(enough)[1:]
    return [score(traces, chosen, order[64:], tolerance) for tolerance, chosen in choices.items()]


def _fixed_split(traces: Traces) -> bool:
    order = np.arange(128)
    results = {name: calibrated(traces, order, grid) for name, grid in GRIDS.items()}
    results["plain table"] = plain_table(traces, order)
    print_table(
        "Samples 0 to 63 fitted, 64 to 127 scored",
        (
            "log",
            "ε",
            "admitted",
            "accuracy",
            "energy / 8B",
            "energy / 4B",
            "below 1 - ε",
            "below stated",
            "holds",
        ),
        (
            (
                *(name, f"{each.tolerance}", each.admitted, each.accuracy),
                *(each.energy_against[model] for model in ("Qwen3-8B", "Qwen3-4B")),
                *(each.below_tolerance, each.below_stated, "yes" if all(each.holds()) else "no"),
            )
            for name, scores in results.items()
            for each in scores
        ),
    )
    print_table(
        "One uncapped model on the admitted classes: its accuracy; the router's energy against it",
        ("ε", *BILLIONS),
        (
            (
                f"{each.tolerance}",
                *(f"{each.accuracy_of[m]:.3f}; {each.energy_against[m]:.2f}" for m in BILLIONS),
            )
            for each in results["eleven budgets"]
        ),
    )
    return all(all(each.holds()) for each in results["eleven budgets"])


def _law(traces: Traces) -> None:
    order = np.arange(128)
    by_model = {}
    for model in BILLIONS:
        cuts = (np.hstack([traces.cut(name, model, order, b) for b in ELEVEN]) for name in traces.questions)
        by_model[model] = [fit_curve(gather(np.repeat(ELEVEN, 128), *each)) for each in cuts]
    by_model["all"] = [fit for fits in by_model.values() for fit in fits]
    rows = ([model, *row] for model, fits in by_model.items() for row in law_rows(fits))
    print_table("The paper's law, fitted to each question's 128 samples", ("model", *LAW_HEADER), rows)


def _random_splits(traces: Traces, splits: int) -> None:
    random = np.random.default_rng(0)
    results: dict[str, list[list[Score]]] = {"eleven budgets": [], "random budgets": [], "plain table": []}
    for _ in range(splits):
        order = random.permutation(128)
        drawn = np.geomspace(1, 80, 400)[random.integers(400, size=random.integers(6, 16))].round()
        grid = [*sorted({int(step) * PROBE_TOKENS for step in drawn}), inf]
        results["eleven budgets"].append(calibrated(traces, order, ELEVEN))
        results["random budgets"].append(calibrated(traces, order, grid))
        results["plain table"].append(plain_table(traces, order))
    rows = []
    for name, by_split in results.items():
        for scores in zip(*by_split, strict=True):
            holds = np.array([each.holds() for each in scores])
            figures = [(s.admitted, s.accuracy, *list(s.energy_against.values())[:1:-1]) for s in scores]
            admitted, accuracy, against_8b, against_4b = np.mean(figures, axis=0)
            rows.append(
                (
                    *(name, f"{scores[0].tolerance}"),
                    f"{admitted:.1f} ({holds[:, 0].mean():.0%})",
                    f"{accuracy:.3f} ({holds[:, 1].mean():.0%})",
                    f"{against_8b:.3f} ({holds[:, 2].mean():.0%})",
                    against_4b,
                    f"{holds[:, 3].mean():.0%}",
                    f"{np.mean([each.below_stated <= 1 for each in scores]):.0%}",
                    f"{holds.all(axis=1).mean():.0%}",
                )
            )
    print_table(
        f"Means over {splits} random splits, and how often the target holds",
        (
            "log",
            "ε",
            "admitted",
            "accuracy",
            "energy / 8B",
            "energy / 4B",
            "≤ 1 below 1 - ε",
            "≤ 1 below stated",
            "row",
        ),
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=40, help="random splits, at about 10 s each")
    splits = parser.parse_args().splits
    traces = Traces(read_rows("outcomes/qwen3_traces.csv"))
    holds = _fixed_split(traces)
    _law(traces)
    if splits:
        _random_splits(traces, splits)
    raise SystemExit(0 if holds else "a target was missed on the fixed split")


if __name__ == "__main__":
    main()
