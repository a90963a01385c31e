"""What a site is asked to do and what it harvests: seeded, streamed, and the same on every pass."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from heapq import merge
from itertools import count
from math import ceil, floor, fsum, inf, isclose

import numpy as np
from msgspec.structs import replace

from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Reading
from thinkwatt.energy.signals import DAY_S, SIGNAL_OF
from thinkwatt.errors import InputError, Refusal
from thinkwatt.lab.paper.workload import route_workload
from thinkwatt.lab.paper_tasks import ARRIVALS_PER_S, HARVEST_VARIANCE_J2, PAPER_TASKS
from thinkwatt.lab.readers import Arrivals, Supply, SupplyReport
from thinkwatt.lab.signal_series import News, SignalSeries
from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task

PAPER_HORIZON_S = 10_000
MAX_HORIZON_S = 20 * 366 * 86_400
MAX_RATE_PER_S = 1e6
SOURCE = "replay"
# 1 January 2026, for a workload whose supply has no dates of its own.
_EPOCH_S = 1_767_225_600
_SLOWEST_REPORT_S = 900
_LAST_CALL_S = 600.0
# Times are whole ticks, which a float holds exactly, so a workload moved in time gives the same result.
_TICKS_PER_S = 4096
_CHUNK = 4096
_GAPS, _KINDS, _DEADLINES, _HARVEST = range(4)


@dataclass(frozen=True, slots=True)
class Deferrable:
    """A share of the tasks, which may wait and gets this deadline."""

    share: float
    deadline_s: float


MIXED_DEADLINES = (Deferrable(0.3, 3600.0), Deferrable(0.4, 86_400.0))


@dataclass(frozen=True, slots=True)
class Workload:
    """The defaults are the paper's experiment.

    `tasks` are equally likely. They arrive as a Poisson stream, or at the times in `arrivals`, whose own
    columns then override theirs; a trace that is shorter than the horizon repeats. Tasks outside the
    `deferrable` shares stay as they are. Supply is the paper's Gamma harvest, or `supply` from the Unix time
    `start_s`. Its mean is scaled to `supply_factor` times mean demand, or left alone if that is None; a
    `supply_w` is its mean whatever the factor. It is reported every `report_s`: by default
    as often as it changes, and at least every 15 minutes. A `signal` weighs what is bought.

    The default horizon is the trace's, or else the rest of the supply, or else the paper's. With `drain`,
    all work ends within it: a deadline is cut to the time left, and a task is left out once that is less
    than its own deadline and than ten minutes.
    """

    horizon_s: float | None = None
    seed: int = 0
    rate_per_s: float = ARRIVALS_PER_S
    arrivals: Arrivals | None = None
    tasks: tuple[Task, ...] = PAPER_TASKS
    deferrable: tuple[Deferrable, ...] = ()
    supply: Supply | None = None
    start_s: float | None = None
    supply_factor: float | None = 1.0
    report_s: float | None = None
    drain: bool = True
    supply_w: float | None = None
    signal: SignalSeries | None = None

    def __post_init__(self) -> None:
        _require("--horizon", self.horizon_s, 1, MAX_HORIZON_S, " seconds")
        _require("--seed", self.seed, 0, 2**63)
        _require("--rate", self.rate_per_s, 1e-6, MAX_RATE_PER_S, " tasks a second")
        _require("--supply-factor", self.supply_factor, 0, 1e6)
        _require("--supply-mean", self.supply_w, 0, 1e12, " W")
        _require("--report-every", self.report_s, 1, 86_400, " seconds")
        for each in self.deferrable:
            _require("a share in --defer", each.share, 0, 1)
            _require("a deadline in --defer", each.deadline_s, 1, 30 * 86_400, " seconds")
        if (total := fsum(each.share for each in self.deferrable)) > 1.0 and not isclose(total, 1.0):
            raise InputError(f"the shares in --defer add up to {total:.0%}, and 100% is the most")


class Timeline:
    """A workload at one site. Iterating gives its tasks and readings in order of time.

    A reading comes at the end of its interval. `supply_scale` is what the supply was multiplied by.
    `least_j` prices a task or raises Refusal, and is needed only if `file` does not hold the site's catalog.
    """

    def __init__(
        self, file: SiteFile, workload: Workload, least_j: Callable[[Task], float] | None = None
    ) -> None:
        router = Router(file.catalog())
        self._least_j = least_j or (lambda task: router.choose(router.resolve(task)).energy_j)
        self._base_load_w, self._pue = file.site.base_load_w, file.site.pue
        self.workload = workload
        supply = workload.supply
        first_s = _EPOCH_S if supply is None else ceil(supply.edges_s[0])
        self.start_s = first_s if workload.start_s is None else floor(workload.start_s)
        self.horizon_s = ceil(workload.horizon_s or self._default_horizon_s())
        self.end_s = self.start_s + self.horizon_s
        step_s = 1.0 if supply is None else min(np.median(np.diff(supply.edges_s)).item(), _SLOWEST_REPORT_S)
        self.report_s = max(1, round(workload.report_s or min(step_s, file.site.stale_after_s)))
        if self.report_s > file.site.stale_after_s:
            raise InputError(
                f"--report-every is {self.report_s} s, but the site takes a meter for stale after "
                f"{file.site.stale_after_s:g} s; report more often, or raise stale_after_s"
            )
        self._unscaled_w = route_workload().supply_w if supply is None else self._window_mean_w(supply)
        self.supply_scale = 1.0
        if workload.supply_factor is not None or workload.supply_w is not None:
            if supply is not None and not self._unscaled_w:
                peak_s = supply.edges_s[np.argmax(supply.energy_j / np.diff(supply.edges_s))]
                raise InputError(
                    f"the supply is zero for the {self.horizon_s:,} s from {iso(self.start_s)}, so it cannot "
                    f"be scaled to demand; use a longer --horizon, or another --start such as {iso(peak_s)}"
                )
            mean_w = (
                (workload.supply_factor or 0.0) * self.demand_w
                if workload.supply_w is None
                else workload.supply_w
            )
            self.supply_scale = mean_w / self._unscaled_w
        self.supply_w = self._unscaled_w * self.supply_scale
        self.signal = signal = workload.signal
        if signal and not (signal.edges_s[0] <= self.start_s and self.end_s <= signal.edges_s[-1]):
            raise InputError(
                f"{signal.source} covers {iso(signal.edges_s[0])} to {iso(signal.edges_s[-1])}, but the run "
                f"needs {iso(self.start_s)} to {iso(self.end_s)}; change --signal-start or --horizon"
            )

    @cached_property
    def demand_w(self) -> float:
        """The mean of the base load and of each task at its least energy. A refused task counts as none."""
        return (self._task_demand_w() + self._base_load_w) * self._pue

    def __iter__(self) -> Iterator[Submission | Reading]:
        return merge(self.readings(), self.submissions(), key=lambda each: each.at or 0.0)

    def submissions(self) -> Iterator[Submission]:
        workload, horizon_s = self.workload, self.horizon_s
        bounds = np.cumsum([each.share for each in workload.deferrable])
        shares = self._random(_DEADLINES)
        serial = count()
        for offsets_s, tasks in self._arrivals(self._arrivals_end_s()):
            groups = np.searchsorted(bounds, shares.random(len(tasks)), side="right").tolist()
            for offset_s, task, group in zip(offsets_s, tasks, groups, strict=True):
                left_s = horizon_s - offset_s if workload.drain else inf
                if left_s < _LAST_CALL_S and left_s < task.deadline_s:
                    continue
                if group < len(bounds):
                    task = replace(task, deadline_s=workload.deferrable[group].deadline_s, defer=True)
                if task.deadline_s > left_s:
                    task = replace(task, deadline_s=left_s)
                yield Submission(str(next(serial)), task, self.start_s + offset_s)

    def readings(self) -> Iterator[Reading]:
        for edges_s, energy_j in self.harvest():
            times = edges_s.tolist()
            for since_s, at, value in zip(times, times[1:], energy_j.tolist(), strict=False):
                yield Reading(SOURCE, at, "energy_j", value, at - since_s)

    def news(self) -> Iterable[News]:
        """The signal's points, each when it becomes known."""
        return self.signal.news(self.start_s, self.end_s) if self.signal else ()

    def harvest(self) -> Iterator[tuple[Floats, Floats]]:
        """The readings in chunks: the Unix times of their edges, and the energy between those."""
        supply, random = self.workload.supply, self._random(_HARVEST)
        total_j = np.zeros(0) if supply is None else _running_total_j(supply)
        span_s = self.report_s * (max(1, _CHUNK // self.report_s) if supply is None else _CHUNK)
        for since_s in range(self.start_s, self.end_s, span_s):
            until_s = min(since_s + span_s, self.end_s)
            edges_s = np.append(np.arange(since_s, until_s, self.report_s, dtype=np.float64), until_s)
            if supply is None:
                scale_j = HARVEST_VARIANCE_J2 / self._unscaled_w
                seconds_j = random.gamma(self._unscaled_w / scale_j, scale_j, until_s - since_s)
                energy_j = np.add.reduceat(seconds_j, np.arange(0, len(seconds_j), self.report_s))
            else:
                energy_j = np.maximum(np.diff(np.interp(edges_s, supply.edges_s, total_j)), 0.0)
            yield edges_s, energy_j * self.supply_scale

    def harvest_between(self, edges_s: Floats) -> Floats:
        return binned_j(self.harvest(), edges_s)

    def _random(self, stream: int) -> np.random.Generator:
        """A stream for each purpose, so that changing one setting leaves the other draws as they were."""
        return np.random.default_rng([self.workload.seed, stream])

    def _arrivals_end_s(self) -> float:
        """With no horizon given, a trace plays once."""
        trace = self.workload.arrivals
        if trace is None or self.workload.horizon_s:
            return self.horizon_s
        return trace_period_s(trace)

    def _arrivals(self, until_s: float) -> Iterator[tuple[list[float], list[Task]]]:
        trace, kinds, random = self.workload.arrivals, self.workload.tasks, self._random(_KINDS)
        for row, offsets_s in self._poisson_times() if trace is None else _trace_times(trace):
            within_s = np.floor(offsets_s[offsets_s < until_s] * _TICKS_PER_S) / _TICKS_PER_S
            tasks = [kinds[kind] for kind in random.integers(len(kinds), size=len(within_s)).tolist()]
            if trace is not None:
                tasks = [_as_traced(task, trace, row + index) for index, task in enumerate(tasks)]
            yield within_s.tolist(), tasks
            if len(within_s) < len(offsets_s):
                return

    def _poisson_times(self) -> Iterator[tuple[int, Floats]]:
        random, last_s = self._random(_GAPS), 0.0
        while True:
            offsets_s = last_s + np.cumsum(random.exponential(1.0 / self.workload.rate_per_s, _CHUNK))
            last_s = offsets_s[-1].item()
            yield 0, offsets_s

    def _default_horizon_s(self) -> float:
        trace, supply = self.workload.arrivals, self.workload.supply
        if trace is not None:
            if not self.workload.drain:
                return trace_period_s(trace)
            usual_s = max(task.deadline_s for task in self.workload.tasks)
            own_s = usual_s if trace.deadline_s is None else np.nan_to_num(trace.deadline_s, nan=usual_s)
            return min(float(np.max(trace.offsets_s + own_s)), MAX_HORIZON_S)
        return PAPER_HORIZON_S if supply is None else max(1, floor(supply.edges_s[-1]) - self.start_s)

    def _task_demand_w(self) -> float:
        workload, refusals = self.workload, list[Refusal]()

        @lru_cache(maxsize=65_536)
        def least_j(task: Task) -> float:
            try:
                return self._least_j(task)
            except Refusal as refusal:
                refusals[:] = [refusal]
                return 0.0

        if workload.arrivals is not None:
            demand_w = fsum(least_j(each.task) for each in self.submissions()) / self.horizon_s
        else:
            rest = max(0.0, 1.0 - fsum(each.share for each in workload.deferrable))
            total_j = fsum(rest * least_j(task) for task in workload.tasks) + fsum(
                each.share * least_j(replace(task, deadline_s=each.deadline_s))
                for each in workload.deferrable
                for task in workload.tasks
            )
            demand_w = workload.rate_per_s * total_j / len(workload.tasks)
        if refusals and not demand_w:
            raise InputError(
                f"the site refuses every task of this workload: {refusals[0].detail}. Describe the tasks "
                "with --task-class, --deadline and --tolerance, or in an --arrivals file"
            )
        return demand_w

    def _window_mean_w(self, supply: Supply) -> float:
        first_s, last_s = supply.edges_s[[0, -1]].tolist()
        if self.start_s < floor(first_s) or self.end_s > ceil(last_s):
            raise InputError(
                f"{supply.report.source} covers {iso(first_s)} to {iso(last_s)}, but the run needs "
                f"{iso(self.start_s)} to {iso(self.end_s)}; change --start or --horizon"
            )
        before_j, after_j = np.interp([self.start_s, self.end_s], supply.edges_s, _running_total_j(supply))
        return float(after_j - before_j) / self.horizon_s


def with_tariff(file: SiteFile, timeline: Timeline) -> Timeline:
    """A timeline with no signal gets the site file's tariff for what the site minimizes, if there is one."""
    for table in file.signals:
        if table.tariff and table.signal == SIGNAL_OF.get(file.site.minimize) and not timeline.signal:
            points = table.tariff_points(timeline.start_s - DAY_S, timeline.end_s + DAY_S)
            edges_s = np.array([points[0].start, *(each.end for each in points)])
            values = np.array([each.value for each in points])
            signal = SignalSeries(
                "the site's tariff", table.signal, edges_s, values, "tariff", None, table.currency
            )
            return Timeline(file, dataclasses.replace(timeline.workload, signal=signal))
    return timeline


def no_supply(start_s: float, end_s: float) -> Supply:
    """That of a site which buys everything. It goes with a `supply_factor` of None."""
    report = SupplyReport(
        source="none",
        format="generated",
        rows=0,
        time_columns=(),
        timezone="UTC",
        column="",
        series=None,
        unit="J",
        kind="energy",
        stamps=None,
        assumptions=(),
        repairs=(),
    )
    return Supply(np.array([start_s, end_s]), np.zeros(1), report)


def binned_j(harvest: Iterable[tuple[Floats, Floats]], edges_s: Floats) -> Floats:
    """A harvest in chunks of edges and the energy between them, put between other edges."""
    binned = np.zeros(len(edges_s) - 1)
    for times_s, energy_j in harvest:
        binned += np.diff(np.interp(edges_s, times_s, np.concatenate([[0.0], np.cumsum(energy_j)])))
    return np.maximum(binned, 0.0)


def iso(at: float) -> str:
    return f"{np.datetime64(round(at), 's')}Z"


def _running_total_j(supply: Supply) -> Floats:
    return np.concatenate([[0.0], np.cumsum(supply.energy_j)])


def trace_period_s(trace: Arrivals) -> float:
    """Its span and one mean gap, so that repeating it keeps its rate."""
    return max(float(trace.offsets_s[-1]) * len(trace) / max(len(trace) - 1, 1), 1.0)


def _trace_times(trace: Arrivals) -> Iterator[tuple[int, Floats]]:
    for lap in count():
        for row in range(0, len(trace), _CHUNK):
            yield row, trace.offsets_s[row : row + _CHUNK] + lap * trace_period_s(trace)


def _as_traced(task: Task, trace: Arrivals, row: int) -> Task:
    def cell(column: Floats | None) -> float | None:
        return None if column is None or np.isnan(value := column[row]) else float(value)

    ease, skills = cell(trace.ease), cell(trace.skills)
    theta, task_class = task.theta, trace.task_class[row] if trace.task_class else None
    if ease is not None or skills is not None:
        usual = theta or PAPER_TASKS[0].theta
        assert usual is not None
        theta = Theta(usual.ease if ease is None else ease, int(skills or usual.skills))
        task_class = None
    elif task_class is not None:
        theta = None
    else:
        task_class = task.task_class
    # The paper's strict deadline goes with its fifth task, not with a θ or a class from the file.
    own = theta is not task.theta and task in PAPER_TASKS
    timed = replace(
        task,
        deadline_s=cell(trace.deadline_s) or (PAPER_TASKS[0] if own else task).deadline_s,
        prompt_tokens=int(trace.prompt_tokens[row]),
        defer=task.defer if trace.defer is None else bool(trace.defer[row]),
    )
    if task.model is not None:
        return timed
    return replace(
        timed, theta=theta, task_class=task_class, tolerance=cell(trace.tolerance) or task.tolerance
    )


def _require(name: str, value: float | None, low: float, high: float, unit: str = "") -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}{unit}, not {value:g}")
