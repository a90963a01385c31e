"""The case that most users have: a few broad classes, and questions that were not seen in fitting.

Four Qwen2.5 sizes on ZeroEval, one greedy run a question. Each data set is a class; half of its questions
are fitted and the rest scored. Energy is assumed proportional to parameters times tokens.
"""

from collections import Counter, defaultdict

import numpy as np
from scipy.stats import binom

from benchmarks.calibration_common import calibrated_router, choose, print_table, read_rows

BILLIONS = {f"Qwen2.5-{size}B-Instruct": float(size) for size in (3, 7, 32, 72)}
TOLERANCES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
SPLITS = 100


def main() -> None:
    rows = read_rows("outcomes/qwen25_zeroeval.csv")
    runs: dict[str, dict[str, dict[str, tuple[int, int]]]] = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        runs[row["dataset"]][row["model"]][row["question_id"]] = int(row["tokens"]), int(row["correct"])
    largest, (logged_budget,) = max(BILLIONS, key=BILLIONS.__getitem__), {row["budget"] for row in rows}
    random = np.random.default_rng(0)
    scores = defaultdict(list)
    models: dict[tuple[str, float], Counter[str]] = defaultdict(Counter)
    for _ in range(SPLITS):
        halves = {
            name: np.array_split(random.permutation(sorted(each[largest])), 2) for name, each in runs.items()
        }
        log = (
            (name, model, logged_budget, *runs[name][model][question])
            for name, (fitted, _) in halves.items()
            for model in BILLIONS
            for question in fitted
        )
        router = calibrated_router(log, BILLIONS)
        for name, (_, unseen) in halves.items():
            held = {model: np.array([each[q] for q in unseen]).T for model, each in runs[name].items()}
            energies = {model: BILLIONS[model] * tokens.sum() for model, (tokens, _) in held.items()}
            for tolerance in TOLERANCES:
                if (option := choose(router, name, tolerance)) is None:
                    continue
                tokens, correct = held[option.model]
                # No answer was recorded for a run that is cut short, so it counts as wrong.
                right = int(correct[tokens <= option.token_budget].sum())
                energy = BILLIONS[option.model] * np.minimum(tokens, option.token_budget).sum()
                adequate = [energies[m] for m, (_, each) in held.items() if each.mean() >= 1.0 - tolerance]
                below = binom.cdf(right, len(unseen), 1.0 - tolerance) < 0.05
                against = energy / energies[largest], energy / min(adequate, default=np.nan)
                scores[name, tolerance].append((right / len(unseen), *against, below))
                models[name, tolerance][option.model] += 1
    table: list[tuple[object, ...]] = []
    for name in sorted(runs):
        for tolerance in TOLERANCES:
            found = scores[name, tolerance]
            cells: tuple[object, ...] = ("",) * 5
            if found:
                *means, below = np.ma.masked_invalid(found).mean(axis=0).filled(np.nan).tolist()
                cells = (models[name, tolerance].most_common(1)[0][0], *means, f"{below * len(found):.0f}")
            table.append((name, f"{tolerance}", len(found), *cells))
    print_table(
        f"Means over the splits, of {SPLITS}, that admit the class. The best single model is the cheapest "
        "one that meets the tolerance on the scored half, uncapped and chosen with hindsight.",
        (
            "class",
            "ε",
            "admitted",
            "usual model",
            "accuracy",
            "energy / 72B",
            "energy / best single",
            "below 1 - ε",
        ),
        table,
    )
    print_table(
        "Accuracy on all questions",
        ("class", *BILLIONS),
        (
            (name, *(float(np.mean([right for _, right in each[model].values()])) for model in BILLIONS))
            for name, each in sorted(runs.items())
        ),
    )


if __name__ == "__main__":
    main()
