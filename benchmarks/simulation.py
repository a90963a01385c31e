"""The simulator's time and memory at one horizon and at ten times that.

The targets: at most 12 times the time, and a core whose memory does not grow.
"""

import gc
import tracemalloc
from dataclasses import replace
from statistics import median
from time import process_time

from thinkwatt.config.site_file import SiteFile
from thinkwatt.lab.simulator import Simulation, simulate, with_settings
from thinkwatt.lab.workload import Deferrable, Timeline, Workload

TIME_TARGET = 12.0
# What "does not grow" allows for: the queue fluctuates, and the drift's history is a sawtooth.
MEMORY_TARGET = 1.25
ROUNDS = 3
HORIZON_S = 5000

CASES = {
    "the paper's workload": (SiteFile(), Workload()),
    # Memory follows the queue, which at balance wanders for hours. In deficit it is full in both runs.
    "70 % may wait 10 min, supply at 80 %": (
        with_settings(SiteFile(), battery_capacity_j=1e5, charge_efficiency=0.9),
        Workload(deferrable=(Deferrable(0.7, 600.0),), supply_factor=0.8, report_s=10),
    ),
}


def _seconds(file: SiteFile, workload: Workload, horizon_s: int) -> float:
    start = process_time()
    simulate(file, replace(workload, horizon_s=horizon_s))
    return process_time() - start


def _peak_bytes(file: SiteFile, workload: Workload) -> tuple[int, int]:
    """The peaks after the first tenth of a long run and after all of it, the workload's stream included."""
    timeline = Timeline(file, replace(workload, horizon_s=10 * HORIZON_S))
    gc.collect()
    tracemalloc.start()
    early = 0
    for at in Simulation(file, file.site.policy).feed(timeline):
        if at == timeline.start_s + HORIZON_S:
            early = tracemalloc.get_traced_memory()[1]
    late = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return early, late


def main() -> None:
    missed = False
    for name, (file, workload) in CASES.items():
        _seconds(file, workload, 1000)
        # The short runs flank the long one, so that a change in the machine's load cancels.
        rounds = []
        for _ in range(ROUNDS):
            before_s, long_s, after_s = (_seconds(file, workload, n * HORIZON_S) for n in (1, 10, 1))
            rounds.append(((before_s + after_s) / 2, long_s))
        ratios = [long_s / short_s for short_s, long_s in rounds]
        early, late = _peak_bytes(file, workload)
        print(f"{name}, {HORIZON_S:,} s against {10 * HORIZON_S:,} s")
        print(
            f"  time    {median(r[0] for r in rounds):5.1f} s   {median(r[1] for r in rounds):5.1f} s   "
            f"ratio {median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f}; target {TIME_TARGET:g})"
        )
        print(
            f"  memory  {early / 1e6:5.2f} MB  {late / 1e6:5.2f} MB  ratio {late / early:.2f} "
            f"(target {MEMORY_TARGET:g})",
            flush=True,
        )
        missed |= median(ratios) > TIME_TARGET or late / early > MEMORY_TARGET
    if missed:
        raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main()
