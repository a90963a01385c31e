"""What scheduling by carbon or price saves, on recorded signals. It prints Markdown tables.

Forecasts are seen only once they were issued. Tasks are few and long, and slots coarse, to keep it short.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from itertools import takewhile

from benchmarks.public_data import data_file
from benchmarks.scheduling_cases import DAY_S, supply_of
from benchmarks.servers import measured_plant
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.lab.optimum import weighted_bound
from thinkwatt.lab.plant import example
from thinkwatt.lab.plant.comparison import ways_for
from thinkwatt.lab.plant.gateways import Balancer, Core
from thinkwatt.lab.plant.plant import PlantResult, operate
from thinkwatt.lab.signal_file import read_signal
from thinkwatt.lab.signal_series import SignalSeries
from thinkwatt.lab.simulator import simulate, with_settings
from thinkwatt.lab.workload import MIXED_DEADLINES, Timeline, Workload, no_supply
from thinkwatt.routing.task import Task

# A task runs at 100 W until just before its third scheduling pass, and 16 run at once on average.
_RUN_S, _TASK_W, _AT_ONCE, _CAPACITY = 295, 100.0, 16, 3
_TASK = Task(None, _RUN_S + 60.0, 1.0, model="m", max_tokens=10 * _RUN_S)
_MODEL = {"name": "m", "seconds_per_token": 0.1, "joules_per_token": 10.0}
_SITE = {
    "slot_s": 60,
    "release_interval_s": 100,
    "start_margin": 0,
    "start_margin_s": 0,
    "battery_capacity_j": 0,
}
# The seed, mean supply over mean demand, and the battery in hours of mean demand.
_SOLAR = ((0, 1.0, 4), (1, 1.0, 1), (2, 0.5, 1))


@dataclass(frozen=True, slots=True)
class Region:
    """`hours_east` is its standard time's offset from UTC."""

    code: str | None
    first_day: str
    days: int
    hours_east: int

    def signal(self) -> SignalSeries:
        return _signal(self.code)

    def starts_s(self, count: int, days: int) -> list[float]:
        """Windows spread evenly over the record."""
        first_s, room = datetime.fromisoformat(f"{self.first_day}T00:00Z").timestamp(), self.days - days
        return [first_s + int((index + 0.5) * room / count) * DAY_S for index in range(count)]


REGIONS = {
    "California, carbon": Region("CISO", "2021-07-01", 184, -8),
    "Germany, carbon": Region("DE", "2021-07-01", 184, 1),
    "PJM, carbon": Region("PJM", "2021-07-01", 184, -5),
    "Germany 2024, cost": Region(None, "2024-01-01", 365, 1),
    "Sweden, carbon": Region("SE", "2021-07-01", 184, 1),
    "Germany 2020, cost": Region(None, "2020-01-01", 365, 1),
}


@cache
def _signal(code: str | None) -> SignalSeries:
    if code is None:
        return read_signal(data_file("grid/price_de_lu_2020_2024.csv"))[0]
    return read_signal(data_file("grid/carbon_2021h2.csv"), where={"region": [code]})[0]


class _Ending(Timeline):
    """Nothing arrives on the last day, so that no deadline is cut short and all work ends within the run."""

    def submissions(self) -> Iterator[Submission]:
        return takewhile(lambda each: (each.at or 0.0) < self.end_s - DAY_S, super().submissions())


def _site(signal: SignalSeries, capped: bool, **site: float) -> SiteFile:
    model = _MODEL | ({"max_concurrent": _CAPACITY * _AT_ONCE} if capped else {})
    return SiteFile.model_validate({"site": _SITE | site | {"minimize": signal.objective}, "models": [model]})


def _workload(signal: SignalSeries, start_s: float, days: int, seed: int) -> Workload:
    return Workload(
        seed=seed,
        rate_per_s=_AT_ONCE / _RUN_S,
        tasks=(_TASK,),
        deferrable=MIXED_DEADLINES,
        supply=no_supply(start_s, start_s + days * DAY_S),
        supply_factor=None,
        signal=signal,
    )


def share_of_foresight(region: Region, windows: int, days: int, capped: bool) -> list[str]:
    signal, at_once, ours, bound, failed = region.signal(), 0.0, 0.0, 0.0, 0
    file = _site(signal, capped)
    for seed, start_s in enumerate(region.starts_s(windows, days)):
        timeline = _Ending(file, _workload(signal, start_s, days, seed))
        result = simulate(file, timeline)
        at_once += simulate(_site(signal, capped=False), timeline, "myopic").weighted or 0.0
        ours += result.weighted or 0.0
        bound += weighted_bound(file, timeline, _CAPACITY * _AT_ONCE * _TASK_W if capped else None)
        failed += result.missed_deadlines + sum(result.refusals.values())
    share = (at_once - ours) / (at_once - bound)
    return [f"{1 - bound / at_once:.1%}", f"{1 - ours / at_once:.1%}", f"{share:.1%}", str(failed)]


def on_solar(region: Region, days: int) -> Iterator[str]:
    """The objective under `minimize`, over the same under energy. The sun keeps its local time of day."""
    supply, signal = supply_of("NREL solar"), region.signal()
    for seed, factor, battery_h in _SOLAR:
        start_s = (supply.edges_s[0] // DAY_S + 10 + 30 * seed) * DAY_S + 7 * 3600
        local_midnight_s = region.starts_s(3, days)[seed] - region.hours_east * 3600
        moved = signal.shifted(start_s - local_midnight_s)
        capacity_j = battery_h * 3600 * _AT_ONCE * _TASK_W
        file = _site(signal, True, battery_capacity_j=capacity_j, charge_efficiency=0.9)
        workload = _workload(moved, start_s, days, seed)
        timeline = _Ending(
            file,
            replace(workload, supply=supply, supply_factor=factor, start_s=start_s, horizon_s=days * DAY_S),
        )
        ours, plain = (
            simulate(each, timeline).weighted for each in (file, with_settings(file, minimize="energy"))
        )
        yield f"{(ours or 0.0) / (plain or 1.0):.3f}"


def on_servers(region: Region, windows: int, days: int, solar: bool) -> list[str]:
    """The balancer's grams or money, and beside it those of thinkwatt by energy and by the signal."""
    starts_s = region.starts_s(windows, days)
    runs = [_operate(region, start_s, days, seed, solar) for seed, start_s in enumerate(starts_s)]
    ways = list(zip(*runs, strict=True))
    balancer, plain, ours = (sum(each.weighted or 0.0 for each in way) for way in ways)
    return [
        region.signal().words(balancer),
        f"{plain / balancer:.3f}",
        f"{ours / balancer:.3f}",
        f"{1 - ours / plain:.1%}",
        ", ".join(str(sum(each.late + sum(each.refusals.values()) for each in way)) for way in ways[1:]),
    ]


def _operate(region: Region, start_s: float, days: int, seed: int, solar: bool) -> list[PlantResult]:
    signal, plant = region.signal(), measured_plant()
    site = {"slot_s": 10, "release_interval_s": 30, "minimize": signal.objective}
    file = example.example_site(**site, **({} if solar else {"battery_capacity_j": 0}))
    workload = replace(
        _workload(signal, start_s, days, seed), rate_per_s=example.RATE_PER_S, tasks=(example.TASK,)
    )
    if solar:
        supply = supply_of("NREL solar")
        sun_s = (supply.edges_s[0] // DAY_S + 10 + 30 * seed % 80) * DAY_S + 7 * 3600
        moved = signal.shifted(sun_s - start_s + region.hours_east * 3600)
        workload = replace(
            workload,
            signal=moved,
            supply=supply,
            supply_w=example.SUPPLY_W,
            start_s=sun_s,
            horizon_s=days * DAY_S,
        )
    timeline, results = Timeline(file, workload), []
    for way in ways_for(file, True):
        if way.name in ("balancer", "deferred", "by signal"):
            gateway = Core(way.file, way.policy) if way.policy else Balancer(way.file)
            results.append(operate(plant, way.file, timeline, gateway))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["capped", "plain", "solar", "servers", "solar-servers"])
    parser.add_argument("regions", nargs="*", metavar="REGION", help=f"any of: {'; '.join(REGIONS)}")
    parser.add_argument("--windows", type=int, default=8)
    parser.add_argument("--days", type=int, default=8)
    options = parser.parse_args()
    header = ["foresight saves", "thinkwatt saves", "of foresight", "late or refused"]
    if options.table == "solar":
        header = ["supply 1, battery 4 h", "supply 1, battery 1 h", "supply 0.5, battery 1 h"]
    elif "servers" in options.table:
        header = ["balancer", "energy ÷ balancer", "signal ÷ balancer", "signal saves", "late or refused"]
    print(f"| site | {' | '.join(header)} |\n{'|---' * (len(header) + 1)}|")
    for name in options.regions or REGIONS:
        if options.table == "solar":
            cells = list(on_solar(REGIONS[name], options.days))
        elif "servers" in options.table:
            cells = on_servers(REGIONS[name], options.windows, options.days, options.table == "solar-servers")
        else:
            cells = share_of_foresight(
                REGIONS[name], options.windows, options.days, options.table == "capped"
            )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
