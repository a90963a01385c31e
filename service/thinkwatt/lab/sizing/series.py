"""A site's supply and its simulated load, on one grid of steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from thinkwatt.config.site_file import SiteFile
from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.simulator import Simulation, with_settings
from thinkwatt.lab.workload import Timeline, Workload, trace_period_s

POLICY = "myopic"
MOST_STEPS = 150_000
SAMPLE_TASKS = 50_000
# Long enough that the ramp at its start, while the first tasks gather, is a small part of it.
_LEAST_SAMPLE_S = 600
_LONGEST_STEP_S = 86_400


@dataclass(frozen=True, slots=True)
class Series:
    """`timeline` is unscaled, and `supply_j` its harvest by step.

    The load was simulated for `sample_s`, with `tasks` and `refusals` in that time, and repeats after it.
    """

    timeline: Timeline
    edges_s: Floats
    supply_j: Floats
    load_j: Floats
    sample_s: int
    tasks: int
    refusals: dict[str, int]

    @property
    def step_s(self) -> int:
        return self.timeline.report_s

    @property
    def demand_w(self) -> float:
        return float(self.load_j.sum()) / self.timeline.horizon_s

    def scale(self, factor: float) -> float:
        """What to multiply the supply by, for its mean to be `factor` times mean demand."""
        return factor * float(self.load_j.sum() / self.supply_j.sum())


def series_of(
    file: SiteFile, workload: Workload, progress: Callable[[float], object] = lambda share: None
) -> Series:
    """Under `myopic` the load does not depend on the supply, so one run of the core serves every size."""
    file = with_settings(file, stale_after_s=float(_LONGEST_STEP_S))
    workload = replace(workload, supply_factor=None, drain=False)
    if workload.supply is not None and workload.horizon_s is None:
        rest_s = Timeline(file, replace(workload, arrivals=None)).horizon_s
        workload = replace(workload, horizon_s=rest_s)
    timeline = Timeline(file, workload)
    step_s = timeline.report_s * ceil(timeline.horizon_s / timeline.report_s / MOST_STEPS)
    timeline = Timeline(file, replace(workload, report_s=step_s))
    chunks = list(timeline.harvest())
    edges_s = np.concatenate([[timeline.start_s], *(edges[1:] for edges, _ in chunks)]) - timeline.start_s
    supply_j = np.concatenate([energy_j for _, energy_j in chunks])
    if not supply_j.any():
        raise InputError("the supply is zero throughout; choose another --start, --horizon or --column")

    sample_s = min(_sample_s(workload, step_s), timeline.horizon_s)
    sample = Timeline(file, replace(workload, horizon_s=sample_s, report_s=step_s, supply=None))
    if not sample.demand_w:
        raise InputError("the workload has no demand to size for; raise --horizon or --rate")
    simulation, times_s, totals_j = Simulation(file, POLICY), [0.0], [0.0]
    for at in simulation.feed(sample):
        times_s.append(at - sample.start_s)
        totals_j.append(simulation.site.ledger.totals.consumed_j)
        progress(times_s[-1] / sample_s)
    if not totals_j[-1]:
        raise InputError("no task arrives within the horizon; raise --horizon or --rate")
    laps, within_s = np.divmod(edges_s, sample_s)
    load_j = np.maximum(np.diff(laps * totals_j[-1] + np.interp(within_s, times_s, totals_j)), 0.0)
    if sample_s < timeline.horizon_s and not simulation.site.settings.max_concurrent:
        # Repeating the sample must not repeat its luck, nor leave out what its last tasks had yet to draw.
        # Under caps, tasks are refused or take dearer models, and the mean demand is not known beforehand.
        load_j *= sample.demand_w * sample_s / totals_j[-1]
    tasks = simulation.site.tally.admitted + simulation.refusals.total()
    return Series(timeline, edges_s, supply_j, load_j, sample_s, tasks, dict(simulation.refusals))


def _sample_s(workload: Workload, step_s: int) -> int:
    """Whole laps of a trace, or whole steps of a Poisson stream."""
    if (trace := workload.arrivals) is not None:
        period_s = trace_period_s(trace)
        return round(period_s * ceil(_LEAST_SAMPLE_S / period_s))
    return step_s * ceil(max(SAMPLE_TASKS / workload.rate_per_s, _LEAST_SAMPLE_S) / step_s)
