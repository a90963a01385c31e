"""The service's own core, fed from a workload with no store and no network.

result = simulate(load_site_file(path), Workload(supply=read_supply("solar.csv")), "myopic")
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from heapq import merge
from itertools import groupby, islice
from typing import Any, TypeVar, cast

from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission, run
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.dispatch.site import Site
from thinkwatt.dispatch.tally import WAIT_BOUNDS_S
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import InputError, Refusal
from thinkwatt.lab.signal_series import News
from thinkwatt.lab.workload import Timeline, Workload

TRACE_POINTS = 1000
_BATCH = 500
_Item = TypeVar("_Item")


@dataclass(frozen=True, slots=True)
class Point:
    """The ledger's totals `offset_s` into the run, and the depth of the queue then."""

    offset_s: float
    battery_j: float
    deficit_j: float
    harvested_j: float
    consumed_j: float
    curtailed_j: float
    waiting: int


@dataclass(frozen=True, slots=True)
class Result:
    """`tasks` counts refused ones too. `models` counts the tasks that each model started.

    `deferred` tasks are those that waited, and `mean_wait_s` is over them. `waits` counts them by the
    upper bound of their wait in seconds. `trace` has at most TRACE_POINTS + 1 points, whatever the horizon.
    `weighted` is the grams or money of the deficit, if the workload has a signal.
    """

    policy: str
    horizon_s: float
    deficit_j: float
    harvested_j: float
    consumed_j: float
    curtailed_j: float
    lost_j: float
    battery_j: float
    tasks: int
    models: dict[str, int]
    refusals: dict[str, int]
    missed_deadlines: int
    deferred: int
    mean_wait_s: float
    waits: dict[str, int]
    release_reasons: dict[str, int]
    most_waiting: int
    trace: tuple[Point, ...]
    weighted: float | None = None

    @property
    def renewable_share(self) -> float:
        """The share of consumption that needed no auxiliary energy."""
        return max(0.0, 1.0 - self.deficit_j / self.consumed_j) if self.consumed_j else 1.0


def with_settings(file: SiteFile, **settings: Any) -> SiteFile:
    """The same site with other values in its `[site]` table."""
    return file.model_copy(update={"site": file.site.model_copy(update=settings)})


class Simulation:
    """A new site, for callers who want to look at it as it goes. One who `settles` tasks gets time to."""

    def __init__(self, file: SiteFile, policy: str, settles: bool = False) -> None:
        require_policy(policy)
        # Nobody asks after a finished task here, and the site's own meters will never report.
        forgetful = with_settings(
            file,
            policy=policy,
            retained_tasks=1,
            settle_within_s=file.site.settle_within_s if settles else 1.0,
        )
        self.dispatcher = offline_dispatcher(forgetful.model_copy(update={"sources": []}))
        self.site = self.dispatcher.site
        self.refusals = Counter[str]()
        self.most_waiting = 0

    def feed(self, timeline: Iterable[Submission | Reading | News]) -> Iterator[float]:
        """Yields the time of each reading, once the ledger is settled up to it."""
        site, dispatcher = self.site, self.dispatcher
        for batch in batches(timeline, _BATCH):
            if isinstance(batch[0], Submission):
                outcomes = run(site, dispatcher.admit(cast(list[Submission], batch), None))
                self.refusals.update(each.code for each in outcomes if isinstance(each, Refusal))
                self.most_waiting = max(self.most_waiting, site.tasks.queue.count)
            elif isinstance(batch[0], News):
                for news in cast(list[News], batch):
                    self.hear(news)
            else:
                for reading in cast(list[Reading], batch):
                    self.read(reading)
                    yield reading.at

    def hear(self, news: News) -> None:
        run(self.site, self.dispatcher.advance(news.at, None))
        try:
            run(self.site, self.dispatcher.read_grid(news.event))
        except Refusal as refusal:
            raise InputError(f"the site refuses this signal: {refusal.detail}") from None

    def read(self, reading: Reading) -> None:
        (verdict,) = run(self.site, self.dispatcher.read([reading], None))
        if isinstance(verdict, Refusal):
            raise InputError(f"the site refuses this supply: {verdict.detail}")


def require_policy(policy: str) -> None:
    if policy not in POLICIES:
        raise InputError(f"there is no policy {policy!r}; the policies are {', '.join(POLICIES)}")


def simulate(
    file: SiteFile,
    workload: Workload | Timeline,
    policy: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Result:
    """Run the site's own policy unless one is named. `progress` is told the share done, now and then.

    No task is settled, so each draws what it was booked at.
    """
    timeline = workload if isinstance(workload, Timeline) else Timeline(file, workload)
    simulation = Simulation(file, policy or file.site.policy)
    site, refusals = simulation.site, simulation.refusals
    trace = [_point(site, 0.0)]
    signal = timeline.signal
    events: Iterable[Submission | Reading | News] = timeline
    if signal:
        events = merge(events, timeline.news(), key=lambda each: each.at or 0.0)
    for at in simulation.feed(events):
        offset_s = at - timeline.start_s
        if _stretch(offset_s, timeline) > _stretch(trace[-1].offset_s, timeline):
            trace.append(_point(site, offset_s))
            if progress:
                progress(offset_s / timeline.horizon_s)
    totals, tally = site.ledger.totals, site.tally
    deferred = sum(tally.waits)
    return Result(
        policy=policy or file.site.policy,
        horizon_s=timeline.horizon_s,
        deficit_j=totals.deficit_j,
        harvested_j=totals.harvested_j,
        consumed_j=totals.consumed_j,
        curtailed_j=totals.curtailed_j,
        lost_j=totals.lost_j,
        battery_j=totals.battery_j,
        tasks=tally.admitted + refusals.total(),
        models={name: tally.models[name].decisions for name in sorted(tally.models)},
        refusals=dict(refusals),
        missed_deadlines=tally.missed_deadlines,
        deferred=deferred,
        mean_wait_s=tally.waited_s / deferred if deferred else 0.0,
        waits=dict(zip([*(f"{bound:g}" for bound in WAIT_BOUNDS_S), "inf"], tally.waits, strict=True)),
        release_reasons=dict(tally.release_reasons),
        most_waiting=simulation.most_waiting,
        trace=tuple(trace),
        weighted=site.grid.account(signal.signal, site.ledger).amount if signal else None,
    )


def batches(items: Iterable[_Item], size: int) -> Iterator[list[_Item]]:
    """Runs of tasks and runs of readings, in their order, each of at most `size`."""
    for _, group in groupby(items, key=type):
        while batch := list(islice(group, size)):
            yield batch


def _stretch(offset_s: float, timeline: Timeline) -> int:
    return int(offset_s * TRACE_POINTS // timeline.horizon_s)


def _point(site: Site, offset_s: float) -> Point:
    totals = site.ledger.totals
    return Point(
        offset_s,
        totals.battery_j,
        totals.deficit_j,
        totals.harvested_j,
        totals.consumed_j,
        totals.curtailed_j,
        site.tasks.queue.count,
    )
