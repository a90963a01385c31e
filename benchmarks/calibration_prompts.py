"""Classes from text, scored on prompts that the calibration never saw.

Energy is assumed proportional to active parameters times tokens, and the data's tokens are estimates.
"""

import gzip
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom, mannwhitneyu

from benchmarks.calibration_common import choose, print_table, proportional_site, read_rows
from benchmarks.public_data import data_file
from thinkwatt.energy.profile import Floats
from thinkwatt.lab.calibration.calibrate import Calibration, calibrate
from thinkwatt.lab.calibration.columns import Rows, rows_by
from thinkwatt.lab.calibration.outcomes import Reading
from thinkwatt.lab.readers import Table, read_table
from thinkwatt.lab.readers.common import Notes
from thinkwatt.routing.router import Router

TOLERANCES = {"mmlupro": 0.3, "rgym": 0.2}
_HEADER = (
    "admitted",
    "accuracy",
    "energy / largest",
    "energy / best single: mean (median)",
    "its accuracy",
    "classes below",
)


@dataclass(frozen=True, slots=True)
class Score:
    """Energies and accuracies are of the admitted prompts. `below` counts classes significantly under 1 − ε.

    The best single model is the cheapest that meets the tolerance on those prompts, picked with hindsight,
    or the most accurate if none does. `energy_j` is the mean for a prompt.
    """

    admitted: float
    accuracy: float
    energy_j: float
    of_largest: float
    of_best_single: float
    best_single_accuracy: float
    below: int
    classes: int


class PromptSet:
    """The models that have token counts. Each run is a row, and `question` numbers its prompt."""

    def __init__(self, name: str) -> None:
        with gzip.open(data_file(f"prompts/{name}/prompts.jsonl.gz"), "rt", encoding="utf-8") as file:
            records = [json.loads(line) for line in file]
        self.name, self.tolerance = name, TOLERANCES[name]
        self.prompts = [each["prompt"] for each in records]
        self.domains = np.array([each["domain"] for each in records])
        table = read_table(data_file(f"prompts/{name}/outcomes.csv.gz"))
        table = table.take(np.isfinite(table.numbers("tokens")))
        number = {each["question_id"]: index for index, each in enumerate(records)}
        self.question = np.array([number[each] for each in table.cells["question_id"]])
        self.model = np.array(table.cells["model"])
        self.tokens, self.correct = table.numbers("tokens"), table.booleans("correct")
        sizes = {
            row["model"]: float(row["active_params_b"]) for row in read_rows(f"prompts/{name}/models.csv")
        }
        self.billions = {model: size for model, size in sizes.items() if model in self.model}
        self.success = {model: self._by_prompt(model, self.correct.astype(float)) for model in self.billions}
        self.energy = {
            model: size * self._by_prompt(model, self.tokens) for model, size in self.billions.items()
        }

    def _by_prompt(self, model: str, values: Floats) -> Floats:
        """The mean over a prompt's samples; NaN where the model has none."""
        rows, size = self.model == model, len(self.prompts)
        with np.errstate(invalid="ignore"):
            return np.bincount(self.question[rows], values[rows], size) / np.bincount(
                self.question[rows], None, size
            )

    def split(self, seed: int) -> tuple[Rows, Rows]:
        order = np.random.default_rng(seed).permutation(len(self.prompts))
        return order[: len(order) // 2], order[len(order) // 2 :]

    def calibrate(self, fitted: Rows, labels: Sequence[str] | None, text: bool) -> Calibration:
        rows = np.flatnonzero(np.isin(self.question, fitted))
        cells = {
            "model": self.model[rows].tolist(),
            "tokens": [f"{each:.0f}" for each in self.tokens[rows]],
            "correct": [str(int(each)) for each in self.correct[rows]],
            "prompt": [self.prompts[each] for each in self.question[rows]],
        } | ({"task_class": [labels[each] for each in self.question[rows]]} if labels else {})
        table = Table(self.name, "CSV", cells, np.arange(len(rows)), Notes())
        return calibrate(
            proportional_site(self.billions), "site", table, None, reading=Reading(no_classifier=not text)
        )

    def route(
        self, fitted: Rows, scored: Rows, labels: Sequence[str] | None, text: bool
    ) -> tuple[Score, list[str | None]]:
        """Calibrate on some prompts, and score the others with the class that each gets."""
        result = self.calibrate(fitted, labels, text)
        if result.classifier:
            classes = [result.classifier.classify(self.prompts[each]) for each in scored]
        else:
            classes = [labels[each] if labels and labels[each] in result.curves else None for each in scored]
        return self._score(Router(result.catalog), scored, classes), classes

    def _score(self, router: Router, scored: Rows, classes: list[str | None]) -> Score:
        admitted, success, energy, below = [], [], [], 0
        for name, places in rows_by(classes).items():
            if name is None or (option := choose(router, name, self.tolerance)) is None:
                continue
            # A run that passes the budget is cut there, and fails.
            right = self._by_prompt(option.model, 1.0 * self.correct * (self.tokens <= option.token_budget))
            spent = self._by_prompt(option.model, np.minimum(self.tokens, option.token_budget))
            prompts = scored[places][np.isfinite(right[scored[places]])]
            admitted.append(prompts)
            success.append(right[prompts])
            energy.append(self.billions[option.model] * spent[prompts])
            below += binom.cdf(right[prompts].sum(), len(prompts), 1.0 - self.tolerance) < 0.05
        if not admitted:
            return Score(0.0, np.nan, np.nan, np.nan, np.nan, np.nan, 0, 0)
        prompts, mean_j = np.concatenate(admitted), float(np.concatenate(energy).mean())
        accuracy = {model: float(np.nanmean(each[prompts])) for model, each in self.success.items()}
        joules = {model: float(np.nanmean(each[prompts])) for model, each in self.energy.items()}
        enough = [model for model in accuracy if accuracy[model] >= 1.0 - self.tolerance]
        best = min(enough, key=joules.__getitem__, default=max(accuracy, key=accuracy.__getitem__))
        return Score(
            admitted=len(prompts) / len(scored),
            accuracy=float(np.concatenate(success).mean()),
            energy_j=mean_j,
            of_largest=mean_j / joules[max(self.billions, key=self.billions.__getitem__)],
            of_best_single=mean_j / joules[best],
            best_single_accuracy=accuracy[best],
            below=int(below),
            classes=len(admitted),
        )


def _summary(scores: Sequence[Score]) -> list[object]:
    """All but the first are over the splits that admit anything."""
    some = [each for each in scores if each.classes]
    figures: list[object] = [""] * 4
    if some:
        # The ratio leaps in a split where a far smaller model just meets the tolerance, hence the median.
        of_best = [each.of_best_single for each in some]
        figures = [
            float(np.mean([each.accuracy for each in some])),
            float(np.mean([each.of_largest for each in some])),
            f"{np.mean(of_best):.2f} ({np.median(of_best):.2f})",
            float(np.mean([each.best_single_accuracy for each in some])),
        ]
    return [
        f"{100 * np.mean([each.admitted for each in scores]):.1f} %",
        *figures,
        f"{sum(each.below for each in some)} of {sum(each.classes for each in some)}",
    ]


def _auc_within_domains(data: PromptSet, scored: Rows, classes: list[str | None]) -> float:
    """For one model on one domain, the chance that a right run has an easier level than a wrong one."""
    level = np.full(len(data.prompts), np.nan)
    level[scored] = [int(name.rpartition("-")[2]) if name else np.nan for name in classes]
    wins = pairs = 0.0
    for rows in rows_by(zip(data.model, data.domains[data.question], strict=True)).values():
        levels, correct = level[data.question[rows]], data.correct[rows]
        wrong, right = (levels[np.isfinite(levels) & (correct == each)] for each in (False, True))
        if len(wrong) and len(right):
            wins, pairs = wins + mannwhitneyu(wrong, right).statistic, pairs + len(wrong) * len(right)
    return wins / pairs


def _rows(data: PromptSet, splits: int) -> Iterator[list[object]]:
    halves = [data.split(seed) for seed in range(splits)]
    one, domains = ["all"] * len(data.prompts), data.domains.tolist()
    yield ["one class for all", *_summary([data.route(*each, one, False)[0] for each in halves]), ""]
    levels = [data.route(*each, None, True) for each in halves]
    auc = np.mean(
        [_auc_within_domains(data, half[1], found) for half, (_, found) in zip(halves, levels, strict=True)]
    )
    refused = np.mean([found.count(None) / len(found) for _, found in levels])
    remark = f"{100 * refused:.1f} % unfamiliar; AUC within a domain {auc:.2f}"
    yield ["levels from text", *_summary([score for score, _ in levels]), remark]
    for size in (1000, 300):
        scores = [data.route(fitted[:size], scored, None, True)[0] for fitted, scored in halves]
        yield [f"levels from {size:,} prompts", *_summary(scores), ""]
    named, found = ([data.route(*each, domains, text)[0] for each in halves] for text in (False, True))
    yield ["domains, named by the caller", *_summary(named), ""]
    ratio = np.nanmean([each.energy_j for each in found]) / np.nanmean([each.energy_j for each in named])
    yield ["domains, found from text", *_summary(found), f"{ratio:.2f} of the row above's energy a prompt"]


def _left_out(data: PromptSet) -> Iterator[list[object]]:
    fitted, _ = data.split(0)
    for domain in dict.fromkeys(data.domains.tolist()):
        scored = np.flatnonzero(data.domains == domain)
        score, found = data.route(fitted[data.domains[fitted] != domain], scored, None, True)
        admitted, accuracy, *_, below = _summary([score])
        yield [domain, f"{100 * found.count(None) / len(found):.0f} %", admitted, accuracy, below]


def unfamiliar_share(data: PromptSet, other: PromptSet) -> float:
    classifier = data.calibrate(data.split(0)[0], None, True).classifier
    assert classifier
    return float(np.mean([classifier.classify(prompt) is None for prompt in other.prompts]))


def main() -> None:
    splits = int(sys.argv[1]) if sys.argv[1:] else 20
    sets = [PromptSet(name) for name in TOLERANCES]
    for data, other in zip(sets, reversed(sets), strict=True):
        title = f"{data.name} at ε = {data.tolerance}"
        print_table(
            f"{title}: means over {splits} splits", ("classes", *_HEADER, "remark"), _rows(data, splits)
        )
        header = ("domain", "unfamiliar", "admitted", "accuracy", "classes below")
        print_table(f"{title}: levels fitted without a domain, on that domain", header, _left_out(data))
        print(f"\nOf {other.name}'s prompts, {unfamiliar_share(data, other):.1%} are unfamiliar.")


if __name__ == "__main__":
    main()
