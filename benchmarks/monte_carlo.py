"""The paper's Monte Carlo against the cost of drawing its random numbers. The target is at most 3 times."""

from collections.abc import Callable
from statistics import median
from time import process_time

import numpy as np

from thinkwatt.lab.paper.experiment import ERRORS, HORIZONS, PAPER_TRIALS
from thinkwatt.lab.paper.monte_carlo import draw_trial, estimate_deficit
from thinkwatt.lab.paper.workload import route_workload

TARGET = 3.0
ROUNDS = 15


def _seconds(work: Callable[[], object]) -> float:
    start = process_time()
    work()
    return process_time() - start


def main() -> None:
    workload = route_workload()

    def draw() -> None:
        rng = np.random.default_rng(0)
        for _ in range(PAPER_TRIALS):
            draw_trial(rng, workload, int(HORIZONS[-1]))

    def simulate() -> None:
        estimate_deficit(workload, ERRORS, HORIZONS, PAPER_TRIALS, seed=0)

    # Each ratio comes from neighbouring runs, so that a change in the machine's load cancels.
    rounds = [(_seconds(draw), _seconds(simulate)) for _ in range(ROUNDS)]
    ratios = [whole_s / draw_s for draw_s, whole_s in rounds]
    print(
        f"{PAPER_TRIALS} trials of {HORIZONS[-1]:,} slots, {len(ERRORS)} prediction errors on the same draws"
    )
    print(f"drawing alone  {median(each[0] for each in rounds) * 1e3:6.1f} ms")
    print(f"Monte Carlo    {median(each[1] for each in rounds) * 1e3:6.1f} ms")
    print(f"ratio          {median(ratios):6.2f} ({min(ratios):.2f} to {max(ratios):.2f}; target {TARGET:g})")
    if median(ratios) > TARGET:
        raise SystemExit("The target is missed.")


if __name__ == "__main__":
    main()
