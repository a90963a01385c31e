"""A site's servers, supply and battery, run through a workload behind one gateway."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from heapq import merge
from math import ceil

import numpy as np

from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.battery import Flows
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Reading
from thinkwatt.energy.signals import KWH_J
from thinkwatt.errors import InputError, some_of
from thinkwatt.lab.plant.engine import Engine, Measured
from thinkwatt.lab.plant.gateways import Gateway, Listener
from thinkwatt.lab.signal_series import News
from thinkwatt.lab.workload import Timeline

# Apart from the workload's own streams of random numbers.
_LENGTHS_STREAM = 100
_MOST_STEPS = 1_000_000


@dataclass(frozen=True, slots=True)
class Plant:
    """`measured` is by model. A task's length in tokens is lognormal, and is cut at the cap that it is given.

    The servers' places, idle and off power and wake time, and the battery, are as the site file says.
    """

    measured: Mapping[str, Measured]
    length_mu: float = 8.7
    length_sigma: float = 0.7

    def check(self, file: SiteFile) -> None:
        for model in file.models:
            if not file.servers_of(model.name):
                raise InputError(f"a plant needs [[servers]] for every model, and {model.name!r} has none")
            if model.name not in self.measured:
                raise InputError(
                    f"the plant has no measurements of {model.name!r}; it has {some_of(self.measured)}"
                )

    def tasks(self, timeline: Timeline) -> Iterator[tuple[Submission, int]]:
        """Each with its true length, which is the same on every pass."""
        random = np.random.default_rng([timeline.workload.seed, _LENGTHS_STREAM])
        for submission in timeline.submissions():
            yield submission, ceil(random.lognormal(self.length_mu, self.length_sigma))


@dataclass(frozen=True, slots=True)
class PlantResult:
    """All but `ledger_consumed_j` is the plant's own truth. A task that has not ended by the horizon is late.

    Response times run from arrival to the last token. `urgent` tasks are those sent without `defer`.
    `weighted` is the grams or money of what was bought, if the workload has a signal.
    """

    bought_j: float
    consumed_j: float
    curtailed_j: float
    battery_j: float
    ledger_consumed_j: float | None
    tasks: int
    late: int
    refusals: dict[str, int]
    models: dict[str, int]
    busy_servers: float
    mean_batch: float
    wakes: int
    urgent_mean_s: float | None
    urgent_p99_s: float | None
    flexible_mean_s: float | None
    weighted: float | None = None

    @property
    def failed_share(self) -> float:
        return (self.late + sum(self.refusals.values())) / self.tasks


def operate(
    plant: Plant,
    file: SiteFile,
    timeline: Timeline,
    gateway: Gateway,
    progress: Callable[[float], object] = lambda share: None,
) -> PlantResult:
    plant.check(file)
    operation = _Operation(plant, file, timeline, gateway)
    ticks = np.arange(timeline.start_s, timeline.end_s, file.site.release_interval_s).tolist()
    events: Iterator[Reading | News | tuple[Submission, int] | float]
    events = merge(timeline.readings(), timeline.news(), plant.tasks(timeline), ticks, key=_time_of)
    for event in events:
        operation.run_until(_time_of(event))
        if isinstance(event, tuple):
            operation.submit(*event)
        elif isinstance(event, Reading):
            gateway.read(event)
            progress((event.at - timeline.start_s) / timeline.horizon_s)
        elif isinstance(event, News):
            if isinstance(gateway, Listener):
                gateway.hear(event)
        else:
            gateway.tick(event)
            operation.switch()
        operation.start_tasks()
    return operation.result()


def _time_of(event: Reading | News | tuple[Submission, int] | float) -> float:
    if isinstance(event, tuple):
        return event[0].at or 0.0
    return event.at if isinstance(event, Reading | News) else event


class _Operation:
    def __init__(self, plant: Plant, file: SiteFile, timeline: Timeline, gateway: Gateway) -> None:
        self._file, self._timeline, self._gateway, self._now = (
            file,
            timeline,
            gateway,
            float(timeline.start_s),
        )
        self._engines = {
            each.name: Engine(each, plant.measured[each.model], self._now) for each in file.servers
        }
        self._open: dict[str, tuple[Submission, int]] = {}
        self._started: dict[str, tuple[float, int]] = {}
        self._times_s, self._drawn_j = [self._now], [0.0]
        self._responses_s: dict[bool, list[float]] = {False: [], True: []}
        self._refusals, self._models = Counter[str](), Counter[str]()
        self._tasks = self._late = 0

    def submit(self, submission: Submission, length: int) -> None:
        self._tasks += 1
        if code := self._gateway.submit(submission):
            self._refusals[code] += 1
        else:
            self._open[submission.id] = submission, length

    def start_tasks(self) -> None:
        for start in self._gateway.starts():
            engine = self._engines.get(start.server or "") or min(
                (each for each in self._engines.values() if each.table.model == start.model),
                key=lambda each: (not each.is_on, each.load),
            )
            tokens = min(self._open[start.id][1], start.max_tokens)
            self._started[start.id] = self._now, tokens
            self._models[start.model] += 1
            engine.submit(start.id, tokens)

    def switch(self) -> None:
        for name, wanted in self._gateway.wanted().items():
            self._engines[name].switch(wanted)

    def run_until(self, until: float) -> None:
        while True:
            first = min(self._engines.values(), key=lambda each: each.next_event_at)
            at = first.next_event_at
            self._now = min(at, until)
            for engine in self._engines.values():
                engine.run_until(self._now)
            self._times_s.append(self._now)
            self._drawn_j.append(sum(engine.energy_j for engine in self._engines.values()))
            if at > until:
                return
            if (ended := first.take_event()) is not None:
                self._end(ended)

    def _end(self, task_id: str) -> None:
        (submission, _), (started_at, tokens) = self._open.pop(task_id), self._started.pop(task_id)
        response_s = self._now - (submission.at or 0.0)
        self._responses_s[submission.task.defer].append(response_s)
        self._late += response_s > submission.task.deadline_s
        self._gateway.settle(task_id, tokens, self._now - started_at, self._now)
        self.start_tasks()

    def result(self) -> PlantResult:
        timeline, site, engines = self._timeline, self._file.site, self._engines.values()
        edges_s = np.linspace(timeline.start_s, timeline.end_s, min(timeline.horizon_s, _MOST_STEPS) + 1)
        step_s = float(edges_s[1] - edges_s[0])
        load_j = (
            np.diff(np.interp(edges_s, self._times_s, self._drawn_j)) + site.base_load_w * step_s
        ) * site.pue
        flows = Flows(site.battery_initial_j)
        net_j = timeline.harvest_between(edges_s) - load_j
        site.ledger_settings([]).battery.run(flows, net_j.tolist(), step_s)
        urgent_s, flexible_s = self._responses_s[False], self._responses_s[True]
        busy_s = sum(engine.busy_s for engine in engines)
        return PlantResult(
            bought_j=flows.deficit_j,
            consumed_j=float(load_j.sum()),
            curtailed_j=flows.curtailed_j,
            battery_j=flows.battery_j,
            ledger_consumed_j=self._gateway.consumed_j(),
            tasks=self._tasks,
            late=self._late + len(self._open),
            refusals=dict(self._refusals),
            models=dict(sorted(self._models.items())),
            busy_servers=busy_s / timeline.horizon_s,
            mean_batch=sum(engine.task_s for engine in engines) / busy_s if busy_s else 0.0,
            wakes=sum(engine.wakes for engine in engines),
            urgent_mean_s=float(np.mean(urgent_s)) if urgent_s else None,
            urgent_p99_s=float(np.quantile(urgent_s, 0.99)) if urgent_s else None,
            flexible_mean_s=float(np.mean(flexible_s)) if flexible_s else None,
            weighted=self._weighted(edges_s, net_j),
        )

    def _weighted(self, edges_s: Floats, net_j: Floats) -> float | None:
        """The battery is run once more, and stopped at each change of the signal."""
        if (signal := self._timeline.signal) is None:
            return None
        site, values, total = self._file.site, signal.means(edges_s), 0.0
        battery, flows = site.ledger_settings([]).battery, Flows(site.battery_initial_j)
        changes = np.flatnonzero(~np.isclose(values[1:], values[:-1])) + 1
        for value, part_j in zip(values[np.append(0, changes)], np.split(net_j, changes), strict=True):
            before_j = flows.deficit_j
            battery.run(flows, part_j.tolist(), float(edges_s[1] - edges_s[0]))
            total += (flows.deficit_j - before_j) * float(value) / KWH_J
        return total
