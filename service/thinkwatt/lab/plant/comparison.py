"""One plant behind a least-busy balancer, and behind thinkwatt with each of its savings added in turn."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field
from functools import partial

from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError
from thinkwatt.lab.plant.bound import plant_bound_j
from thinkwatt.lab.plant.gateways import Balancer, Core, Gateway
from thinkwatt.lab.plant.plant import Plant, PlantResult, operate
from thinkwatt.lab.signal_series import SignalSeries
from thinkwatt.lab.simulator import with_settings
from thinkwatt.lab.summary import (
    Grid,
    Summary,
    counted,
    duration,
    si,
    signal_facts,
    site_battery_words,
    supply_words,
    task_words,
    workload_document,
)
from thinkwatt.lab.workload import Timeline

BALANCER, PACKED, DEFERRED, SWITCHED_OFF = "balancer", "packed", "deferred", "switched off"
BY_SIGNAL = "by signal"
_MEANINGS = {
    BALANCER: "everything starts at once on the least busy server",
    PACKED: "everything starts at once, on as few servers as the deadlines allow",
    DEFERRED: "work is packed onto few servers, and flexible work waits for supply",
    SWITCHED_OFF: "deferred, and unwanted servers are off",
    BY_SIGNAL: "deferred, and work that no surplus covers goes to the signal's best hours",
}


@dataclass(frozen=True, slots=True)
class Way:
    """One way of running the plant. `policy` is None for the balancer."""

    name: str
    file: SiteFile
    policy: str | None


def ways_for(file: SiteFile, deferrable: bool) -> list[Way]:
    always_on = [server.model_copy(update={"off_w": None, "wake_s": None}) for server in file.servers]
    on, policy = file.model_copy(update={"servers": always_on}), file.site.policy
    ways = [Way(BALANCER, on, None), Way(PACKED, on, "myopic")]
    if deferrable and policy != "myopic":
        ways.append(Way(DEFERRED, with_settings(on, minimize="energy"), policy))
        if file.site.minimize != "energy":
            ways.append(Way(BY_SIGNAL, on, policy))
    if any(server.off_w is not None for server in file.servers):
        ways.append(Way(SWITCHED_OFF, file, policy))
    return ways


@dataclass(frozen=True, slots=True)
class PlantComparison:
    """All three are by way, the balancer first. There are `weighted_bounds` only with a signal."""

    file: SiteFile
    timeline: Timeline
    results: dict[str, PlantResult]
    bounds_j: dict[str, float]
    weighted_bounds: dict[str, float] = field(default_factory=dict)

    def over_balancer(self, result: PlantResult) -> float | None:
        return result.bought_j / bought_j if (bought_j := self.results[BALANCER].bought_j) else None

    def document(self, notes: Sequence[str] = ()) -> dict[str, object]:
        ways = {
            name: asdict(each)
            | {"over_balancer": self.over_balancer(each), "lower_bound_j": self.bounds_j[name]}
            | {"weighted_bound": self.weighted_bounds.get(name)}
            for name, each in self.results.items()
        }
        return {
            "version": 1,
            "workload": workload_document(self.timeline),
            "ways": ways,
            "notes": list(notes),
        }

    def summary(self, notes: Sequence[str] = ()) -> Summary:
        timeline, file = self.timeline, self.file
        facts = [
            ("horizon", duration(timeline.horizon_s)),
            ("servers", counted({model.name: len(file.servers_of(model.name)) for model in file.models})),
            ("tasks", task_words(timeline)),
            ("supply", f"{supply_words(timeline)}: mean {si(timeline.supply_w, 'W')}"),
            ("battery", site_battery_words(file.site, 0.0)),
            *signal_facts(timeline),
        ]
        columns = [self._column(name) for name in self.results]
        rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
        meanings = " ".join(f"{name.capitalize()}: {_MEANINGS[name]}." for name in self.results)
        simulated = "All of it is simulated from measured curves, with idle power and batching counted."
        return Summary(facts, [Grid(["", *self.results], rows)], [f"{meanings} {simulated}", *notes])

    def _column(self, name: str) -> dict[str, str]:
        result = self.results[name]
        ratio, ledger_j = self.over_balancer(result), result.ledger_consumed_j
        weighted: dict[str, str] = {}
        if signal := self.timeline.signal:
            weighted[signal.objective] = signal.words(result.weighted or 0.0)
            weighted["  its lower bound"] = signal.words(self.weighted_bounds[name])
        return weighted | {
            "energy bought": _kwh(result.bought_j),
            "× the balancer": "-" if ratio is None else f"{ratio:.3f}",
            "lower bound": _kwh(self.bounds_j[name]),
            "consumed": _kwh(result.consumed_j),
            "  by the ledger": "-" if ledger_j is None else _kwh(ledger_j),
            "busy servers": f"{result.busy_servers:.2f}",
            "their mean batch": f"{result.mean_batch:.1f}",
            "tasks": f"{result.tasks:,}",
            "  late": f"{result.late:,}",
            "  refused": counted(result.refusals) if result.refusals else "0",
            "urgent answers, mean": _time(result.urgent_mean_s),
            "  99th percentile": _time(result.urgent_p99_s),
            "flexible answers, mean": _time(result.flexible_mean_s),
        }


def compare_on_plant(
    plant: Plant, file: SiteFile, timeline: Timeline, progress: Callable[[float], object] = lambda share: None
) -> PlantComparison:
    plant.check(file)
    if next(timeline.submissions(), None) is None:
        raise InputError("no task arrives in time to end within the horizon; raise --horizon or --rate")
    deferrable = any(each.task.defer for each in timeline.submissions())
    ways = [way for way in ways_for(file, deferrable) if timeline.signal or way.name != BY_SIGNAL]
    return compare_ways(plant, file, timeline, ways, progress=progress)


def in_process(file: SiteFile, policy: str) -> AbstractContextManager[Gateway]:
    return nullcontext(Core(file, policy))


def compare_ways(
    plant: Plant,
    file: SiteFile,
    timeline: Timeline,
    ways: Sequence[Way],
    thinkwatt: Callable[[SiteFile, str], AbstractContextManager[Gateway]] = in_process,
    progress: Callable[[float], object] = lambda share: None,
) -> PlantComparison:
    """The first way is the balancer. `thinkwatt` gives the gateway of each of the others."""

    def advance(index: int, share: float) -> None:
        progress((index + share) / len(ways))

    def bounds(signal: SignalSeries | None) -> dict[str, float]:
        always_on = plant_bound_j(plant, ways[0].file, timeline, signal)
        return {
            way.name: plant_bound_j(plant, file, timeline, signal) if way.name == SWITCHED_OFF else always_on
            for way in ways
        }

    results = {}
    for index, way in enumerate(ways):
        with thinkwatt(way.file, way.policy) if way.policy else nullcontext(Balancer(way.file)) as gateway:
            results[way.name] = operate(plant, way.file, timeline, gateway, partial(advance, index))
    return PlantComparison(
        file, timeline, results, bounds(None), bounds(timeline.signal) if timeline.signal else {}
    )


def _kwh(energy_j: float) -> str:
    return f"{energy_j / 3.6e6:,.2f} kWh"


def _time(seconds: float | None) -> str:
    return "-" if seconds is None else duration(seconds)
