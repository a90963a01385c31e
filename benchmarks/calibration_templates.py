"""False promises of levels from text, on made-up prompts whose true rates of success are known.

The prompts of a template differ in their numbers alone, so the classifier scores them all alike.
"""

import random
from collections import defaultdict
from statistics import mean

import numpy as np

from benchmarks.calibration_common import print_table, proportional_site
from thinkwatt.lab.calibration.calibrate import calibrate
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import Notes

_WORDS = [a + b + c for a in "bcdfghjklm" for b in "aeiou" for c in "nprstvwxyz"]
_LOGS, _LOGGED, _SERVED = 60, 600, 400


def _shortfalls(seed: int, templates: int) -> list[float]:
    """For each new prompt, by how much its level's promise passes the true rate of what the level serves."""
    draw = random.Random(seed)
    rates = {" ".join(draw.sample(_WORDS, 8)): draw.uniform(0.4, 0.98) for _ in range(templates)}
    chosen = draw.choices(list(rates), [draw.uniform(0.5, 1.5) for _ in rates], k=_LOGGED + _SERVED)
    prompts = [(f"{template} {1000 + number}?", rates[template]) for number, template in enumerate(chosen)]
    cells = {
        "model": ["m"] * _LOGGED,
        "tokens": ["100"] * _LOGGED,
        "prompt": [prompt for prompt, _ in prompts[:_LOGGED]],
        "correct": [str(draw.random() < rate) for _, rate in prompts[:_LOGGED]],
    }
    table = Table("log", "CSV", cells, np.arange(_LOGGED), Notes())
    result = calibrate(proportional_site({"m": 1.0}), "site", table, None)
    assert result.classifier
    served = defaultdict(list)
    for prompt, rate in prompts[_LOGGED:]:
        if level := result.classifier.classify(prompt):
            served[level].append(rate)
    gaps = {level: result.curves[level]["m"].curve.success[-1] - mean(served[level]) for level in served}
    return [gap for level, gap in gaps.items() for _ in served[level]]


def main() -> None:
    rows = []
    for templates in (1, 3, 8, 30):
        gaps = np.concatenate([_shortfalls(seed, templates) for seed in range(_LOGS)])
        rows.append([templates, *(f"{100 * (gaps > margin).mean():.0f} %" for margin in (0.0, 0.05))])
    header = ("templates", "prompts whose level promises too much", "by over 0.05")
    print_table(f"{_LOGS} logs of {_LOGGED} prompts each", header, rows)


if __name__ == "__main__":
    main()
