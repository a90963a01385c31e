"""The sites, supplies and workloads that benchmarks.scheduling runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from math import ceil

import msgspec

from benchmarks.public_data import data_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.paper_tasks import PAPER_TASKS
from thinkwatt.lab.readers import Supply, read_supply
from thinkwatt.lab.simulator import with_settings
from thinkwatt.lab.workload import MIXED_DEADLINES, SOURCE, Deferrable, Timeline, Workload

DAY_S = 86_400
_LUXEMBOURG = "supply/smard_luxembourg_2024_15min.csv"
_FILES = {
    "NREL solar": ("supply/serf_east_15min_ac_power.csv", None, "W"),
    "Luxembourg wind": (_LUXEMBOURG, "Wind Onshore [MWh]", None),
    "Luxembourg solar": (_LUXEMBOURG, "Photovoltaik [MWh]", None),
    "SMA export": ("exports/sma_webui_5min.csv", "Metering.TotWhOut", None),
    "Enphase export": ("exports/enphase_hourly.csv", None, None),
    "Home Assistant export": ("exports/home_assistant_history.csv", None, "kWh"),
}


@cache
def supply_of(name: str) -> Supply:
    path, column, unit = _FILES[name]
    zone = {_LUXEMBOURG: "Europe/Luxembourg"}.get(path)
    return read_supply(data_file(path), column=column, unit=unit, timezone=zone)


class PowerTimeline(Timeline):
    """The meter reports a power at the start of each interval, and that holds until the next."""

    def readings(self) -> Iterator[Reading]:
        for each in super().readings():
            yield Reading(SOURCE, each.at - each.interval_s, "power_w", each.value / each.interval_s)
        yield Reading(SOURCE, self.end_s, "power_w", 0.0)


@dataclass(frozen=True, slots=True)
class Case:
    """With no `supply` the harvest is the paper's. `battery_h` is in hours of mean demand."""

    supply: str | None
    first_day: int = 0
    battery_h: float | None = 4
    note: str = ""
    days: float = 14
    efficiency: float = 0.9
    deferrable: tuple[Deferrable, ...] = MIXED_DEADLINES
    report_s: float | None = None
    as_power: bool = False
    rate_per_s: float = 1.0

    def __str__(self) -> str:
        battery = "unbounded" if self.battery_h is None else f"{self.battery_h:g} h"
        return f"{self.supply or 'i.i.d.'}, day {self.first_day}, {battery}{self.note and ', '}{self.note}"

    def build(self, slow: int) -> tuple[SiteFile, Timeline]:
        """With `slow`, tasks are that many times rarer and longer, so as many run at once as before."""
        file = SiteFile()
        speeds = {name: getattr(file.hardware, name) / slow for name in ("parameters_per_s", "flops_per_s")}
        file = file.model_copy(update={"hardware": file.hardware.model_copy(update=speeds)})
        times = {n: getattr(file.site, n) * slow for n in ("slot_s", "release_interval_s", "start_margin_s")}
        file = with_settings(file, charge_efficiency=self.efficiency, **times)
        supply = supply_of(self.supply) if self.supply else None
        workload = Workload(
            round(self.days * DAY_S),
            rate_per_s=self.rate_per_s / slow,
            tasks=tuple(msgspec.structs.replace(t, deadline_s=t.deadline_s * slow) for t in PAPER_TASKS),
            deferrable=self.deferrable,
            supply=supply,
            start_s=ceil(supply.edges_s[0] / 900) * 900 + self.first_day * DAY_S if supply else None,
            report_s=self.report_s,
        )
        timeline = (PowerTimeline if self.as_power else Timeline)(file, workload)
        capacity_j = None if self.battery_h is None else self.battery_h * 3600 * timeline.demand_w
        return with_settings(file, battery_capacity_j=capacity_j), timeline


_SOLAR, _WIND = Case("NREL solar"), Case("Luxembourg wind", 60)
_AN_HOUR = (Deferrable(0.7, 3600),)

TARGETS = (_SOLAR, replace(_SOLAR, battery_h=1), _WIND, replace(_WIND, battery_h=1))
TABLE = (*TARGETS, replace(_SOLAR, deferrable=_AN_HOUR, note="deadlines of an hour at most"))

WINDOWS = (
    *(
        Case("NREL solar", day, hours)
        for day, hours in ((14, 4), (28, 1), (42, 4), (56, 1), (70, 4), (84, 4))
    ),
    *(Case("Luxembourg wind", day, hours) for day, hours in ((0, 4), (120, 1), (180, 4), (240, 1), (300, 4))),
    *(Case("Luxembourg solar", day, hours) for day, hours in ((5, 4), (120, 1), (180, 4))),
    *(Case(name, days=7) for name in ("SMA export", "Enphase export", "Home Assistant export")),
)

SETTINGS = (
    *(replace(case, battery_h=hours) for case in (_SOLAR, _WIND) for hours in (0, 12)),
    *(replace(case, battery_h=None, efficiency=1.0, note="lossless") for case in (_SOLAR, _WIND)),
    replace(_SOLAR, as_power=True, note="power every 15 min"),
    replace(_SOLAR, report_s=300, note="energy every 5 min"),
    replace(_SOLAR, report_s=60, as_power=True, note="power every minute"),
    replace(_SOLAR, report_s=5, days=5, note="energy every 5 s, 5 days"),
    *(replace(case, rate_per_s=0.1, note="a tenth of the rate") for case in (_SOLAR, _WIND)),
    *(replace(case, rate_per_s=0.01, note="a hundredth of the rate") for case in (_SOLAR, _WIND)),
)

_PAPER = Case(None, days=0.25)
_MIXES = {"60 s": (Deferrable(1.0, 60),), "10 min": (Deferrable(0.7, 600),), "mixed": MIXED_DEADLINES}
HARM = tuple(
    replace(_PAPER, battery_h=hours, efficiency=efficiency, deferrable=mix, note=f"deadlines {name}")
    for hours, efficiency in ((0, 1.0), (0.05, 0.9), (1, 0.9), (None, 1.0))
    for name, mix in _MIXES.items()
)
