"""What a GPU site buys behind thinkwatt, beside a least-busy balancer. It prints Markdown tables.

The plant follows ML.ENERGY's measured points, and the site file has the law that was fitted to them.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

from benchmarks.public_data import data_file
from benchmarks.scheduling_cases import DAY_S, supply_of
from benchmarks.servers_over_http import over_http
from thinkwatt.cli.plant_flags import read_plant
from thinkwatt.config.site_file import SiteFile
from thinkwatt.lab.plant import example
from thinkwatt.lab.plant.comparison import BALANCER, PlantComparison, compare_ways, in_process, ways_for
from thinkwatt.lab.plant.plant import Plant
from thinkwatt.lab.readers import read_arrivals
from thinkwatt.lab.workload import MIXED_DEADLINES, Timeline, Workload, trace_period_s
from thinkwatt.routing.task import Task

_SMALL = "Qwen/Qwen3-8B"
# As `thinkwatt calibrate` fits it to the same runs.
_SMALL_LAW = {
    "seconds_per_token": 0.008017,
    "seconds_per_token_per_task": 0.0002463,
    "joules_per_token": 0.09541,
}
_SMALL_BUSY_W = 414.8


@dataclass(frozen=True, slots=True)
class Case:
    supply: str = "NREL solar"
    first_day: int = 10
    days: float = 3
    rate_per_s: float = example.RATE_PER_S
    supply_w: float = example.SUPPLY_W
    seed: int = 0
    site: dict[str, float] = field(default_factory=dict)
    servers: int = 4
    two_models: bool = False
    azure: bool = False

    def file(self) -> SiteFile:
        document = example.example_site(**self.site).model_dump(exclude_defaults=True)
        del document["servers"][self.servers :]
        if self.two_models:
            document["models"].append({"name": _SMALL, **_SMALL_LAW})
            for server in document["servers"][2:]:
                server |= {"model": _SMALL, "busy_w": _SMALL_BUSY_W}
            curve = {"samples": 1000, "budgets": [16_000], "success": [0.9], "expected_tokens": [7200]}
            curves = [{"model": model, **curve} for model in (_SMALL, example.MODEL)]
            document["task_classes"] = [{"name": "either", "curves": curves}]
        return SiteFile.model_validate(document)

    def timeline(self) -> Timeline:
        supply, arrivals = supply_of(self.supply), None
        if self.azure:
            arrivals = read_arrivals(data_file("arrivals/AzureLLMInferenceTrace_conv.csv"))
            stretch = len(arrivals) / trace_period_s(arrivals) / self.rate_per_s
            arrivals = replace(arrivals, offsets_s=arrivals.offsets_s * stretch)
        either = Task(None, example.TASK.deadline_s, 0.1, task_class="either")
        workload = Workload(
            horizon_s=self.days * DAY_S,
            seed=self.seed,
            rate_per_s=self.rate_per_s,
            arrivals=arrivals,
            tasks=(example.TASK, either, either) if self.two_models else (example.TASK,),
            deferrable=MIXED_DEADLINES,
            supply=supply,
            start_s=supply.edges_s[0] + self.first_day * DAY_S,
            supply_w=self.supply_w,
        )
        return Timeline(self.file(), workload)


CASES = {
    "four H100s": Case(),
    "the default margin": Case(site={"start_margin": 0.1}),
    "one server, a tenth of the rate": Case(
        servers=1, rate_per_s=0.035, supply_w=400, site={"battery_capacity_j": 1.5 * 3.6e6}
    ),
    "two models": Case(two_models=True),
    "wind": Case(supply="Luxembourg wind", first_day=60),
    "Azure arrivals": Case(azure=True),
    "from day 40": Case(first_day=40, seed=1),
    "from day 90": Case(first_day=90, seed=2),
    "0.15 tasks a second": Case(rate_per_s=0.15, seed=3),
    "0.6 tasks a second": Case(rate_per_s=0.6, seed=4),
}


def measured_plant() -> Plant:
    return read_plant(data_file("energy/mlenergy_v3.csv"), ["gpu_model=H100", "task=gpqa"], None)


def compared(name: str, http: bool, leave_out: list[str]) -> PlantComparison:
    case, plant = CASES[name], measured_plant()
    file, timeline = case.file(), case.timeline()
    ways = [way for way in ways_for(file, True) if way.name not in leave_out]
    return compare_ways(plant, file, timeline, ways, over_http if http else in_process)


def rows(name: str, http: bool, leave_out: list[str]) -> str:
    comparison, lines = compared(name, http, leave_out), []
    for way, result in comparison.results.items():
        ledger = (
            "" if result.ledger_consumed_j is None else f"{result.ledger_consumed_j / result.consumed_j:.3f}"
        )
        cells = [
            name if way == BALANCER else "",
            way,
            f"{result.bought_j / 3.6e6:.1f}",
            f"{comparison.over_balancer(result) or 0:.3f}",
            f"{comparison.bounds_j[way] / 3.6e6:.1f}",
            ledger,
            f"{result.late} + {sum(result.refusals.values())} of {result.tasks:,}",
            f"{result.busy_servers:.2f} × {result.mean_batch:.0f}",
            f"{result.urgent_mean_s or 0:.0f}, {result.urgent_p99_s or 0:.0f}",
            f"{(result.flexible_mean_s or 0) / 60:.0f}",
            str(result.wakes or ""),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {'; '.join(CASES)}")
    parser.add_argument("--http", action="store_true", help="through a real service, on the replay clock")
    parser.add_argument("--leave-out", nargs="*", default=[], metavar="WAY")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header = ["case", "way", "kWh bought", "÷ balancer", "bound, kWh", "ledger ÷ plant", "late + refused"]
    header += ["busy servers × batch", "urgent: mean, p99 (s)", "flexible: mean (min)", "wakes"]
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    table: Callable[[str], str] = partial(rows, http=options.http, leave_out=options.leave_out)
    with ProcessPoolExecutor(options.jobs) as pool:
        for text in pool.map(table, options.cases or CASES):
            print(text, flush=True)


if __name__ == "__main__":
    main()
