"""The service's own estimate of its saving, beside the true one. It prints a Markdown table.

With servers, the truth is two runs of the plant, behind the balancer and behind thinkwatt. Without, it is
two runs of the simulator, with the myopic policy and with the site's.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from benchmarks import scheduling_cases, servers
from benchmarks.grid import REGIONS
from thinkwatt.config.build import site_settings
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.baseline.comparison import Saving
from thinkwatt.energy.signals import KWH_J
from thinkwatt.lab.plant import example
from thinkwatt.lab.plant.comparison import ways_for
from thinkwatt.lab.plant.engine import Measured
from thinkwatt.lab.plant.gateways import Balancer, Core
from thinkwatt.lab.plant.plant import Plant, operate
from thinkwatt.lab.simulator import Simulation, simulate, with_settings
from thinkwatt.lab.workload import Deferrable, Timeline, no_supply

# The paper's tasks are this many times rarer and longer, to keep the runs short.
_SLOW = 30


class Row(NamedTuple):
    """What the baseline truly bought, what was truly saved, and the estimate of that; in kWh or kg."""

    baseline: float
    saved: float
    estimate: float


@dataclass(frozen=True, slots=True)
class OnPlant:
    """`tokens_mu` is the mean logarithm of a task's length. With `carbon`, there is no supply.

    A `lawful` plant follows the site file's law, not the measurements, which leaves only the method's error.
    """

    case: servers.Case
    policy: str = "surplus"
    always_on: bool = False
    tokens_mu: float = 8.7
    carbon: bool = False
    lawful: bool = False

    def __call__(self) -> Row:
        plant = replace(servers.measured_plant(), length_mu=self.tokens_mu)
        file, timeline = self.case.file(), self.case.timeline()
        if self.lawful:
            law, batches = site_settings(file, True).servers[0], range(1, 65)
            seconds = [1.0 / law.tokens_per_s(each) for each in batches]
            watts = [law.busy_w + law.token_w(each) for each in batches]
            plant = replace(plant, measured={law.model: Measured(batches, seconds, watts)})
        if self.always_on:
            file = ways_for(file, deferrable=False)[0].file
        if self.carbon:
            region, file = REGIONS["California, carbon"], with_settings(file, minimize="carbon")
            (start_s,), horizon_s = region.starts_s(1, 3), timeline.horizon_s
            workload = replace(timeline.workload, start_s=start_s, signal=region.signal(), supply_w=None)
            workload = replace(workload, supply=no_supply(start_s, start_s + horizon_s), supply_factor=None)
            timeline = Timeline(file, workload)
        return on_plant(plant, file, timeline, self.policy)


def on_plant(plant: Plant, file: SiteFile, timeline: Timeline, policy: str) -> Row:
    core = Core(file, policy)
    own, other = (operate(plant, file, timeline, gateway) for gateway in (core, Balancer(file)))
    saving = _known(core.site.comparison().saving())
    if own.weighted is not None and other.weighted is not None:
        return Row(
            other.weighted / 1e3, (other.weighted - own.weighted) / 1e3, saving.amounts["carbon"] / 1e3
        )
    return Row(other.bought_j / KWH_J, (other.bought_j - own.bought_j) / KWH_J, saving.saved_j / KWH_J)


def demo() -> Row:
    file = example.example_site()
    return on_plant(example.example_plant(), file, Timeline(file, example.example_workload(0)), "surplus")


def simulated(case: scheduling_cases.Case, policy: str = "surplus", slow: int = _SLOW) -> Row:
    file, timeline = case.build(slow)
    simulation = Simulation(file, policy)
    for _ in simulation.feed(timeline):
        pass
    site, other_j = simulation.site, simulate(file, timeline, "myopic").deficit_j
    saved_j, estimate_j = other_j - site.ledger.totals.deficit_j, _known(site.comparison().saving()).saved_j
    return Row(other_j / KWH_J, saved_j / KWH_J, estimate_j / KWH_J)


def _known(saving: Saving | None) -> Saving:
    assert saving is not None
    return saving


def cases() -> dict[str, Callable[[], Row]]:
    four, one = servers.Case(days=1), servers.CASES["one server, a tenth of the rate"]
    quiet = replace(four, supply_w=600, site={"battery_capacity_j": 2 * KWH_J})
    solar, wind = (
        scheduling_cases.Case("NREL solar", days=7),
        scheduling_cases.Case("Luxembourg wind", 60, days=7),
    )
    paper = scheduling_cases.Case(None, days=0.25, battery_h=0, deferrable=(Deferrable(0.7, 600),))
    return {
        "four H100s, 2 days": OnPlant(replace(four, days=2)),
        "the same, on a plant that follows the law": OnPlant(replace(four, days=2), lawful=True),
        "`thinkwatt demo --gpus`": demo,
        "never switched off": OnPlant(four, always_on=True),
        "only packed": OnPlant(four, "myopic", always_on=True),
        "wind": OnPlant(replace(four, supply="Luxembourg wind", first_day=60)),
        "two models": OnPlant(replace(four, two_models=True)),
        "Azure arrivals": OnPlant(replace(four, azure=True)),
        "0.6 tasks a second": OnPlant(replace(four, rate_per_s=0.6, first_day=40)),
        "0.04 tasks a second, 4 days": OnPlant(replace(quiet, rate_per_s=0.04, days=4)),
        "0.005 tasks a second": OnPlant(replace(quiet, rate_per_s=0.005), always_on=True),
        "answers of 300 tokens": OnPlant(replace(quiet, rate_per_s=0.3), tokens_mu=5.5),
        "one server": OnPlant(replace(one, days=1)),
        "one server, nothing changed": OnPlant(
            replace(one, rate_per_s=0.01, days=1), "myopic", always_on=True
        ),
        "no supply, by carbon (kg)": OnPlant(four, carbon=True),
        "no servers: solar, 4 h battery": partial(simulated, solar),
        "no servers: solar, no battery": partial(simulated, replace(solar, battery_h=0)),
        "no servers: wind, 1 h battery": partial(simulated, replace(wind, battery_h=1)),
        "no servers: solar, backpressure": partial(simulated, solar, "backpressure"),
        "no servers: nothing changed": partial(simulated, solar, "myopic"),
        "no servers: the paper's supply, no battery": partial(simulated, paper, slow=1),
    }


def main() -> None:
    known = cases()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {'; '.join(known)}")
    print("| case | the baseline bought | saved | estimate | error |\n|---|---|---|---|---|")
    for name in parser.parse_args().cases or known:
        row = known[name]()
        error = (row.estimate - row.saved) / row.baseline
        print(
            f"| {name} | {row.baseline:.2f} | {row.saved:.2f} | {row.estimate:.2f} | {100 * error:+.1f} % |",
            flush=True,
        )


if __name__ == "__main__":
    main()
