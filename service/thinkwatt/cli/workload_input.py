"""From the workload's flags to a site file and a workload. Commands import it only when they run."""

from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from math import ceil, floor
from typing import Any

import msgspec

from thinkwatt.cli.file_options import print_reading
from thinkwatt.cli.quantities import SECONDS, fraction, quantity, seconds
from thinkwatt.cli.workload_options import WorkloadOptions
from thinkwatt.config.load import load_site_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError
from thinkwatt.lab.paper_tasks import ARRIVALS_PER_S, PAPER_TASKS
from thinkwatt.lab.readers import Arrivals, Supply, UnitNotStated, read_arrivals, read_supply
from thinkwatt.lab.readers.zones import parse_zone
from thinkwatt.lab.simulator import with_settings
from thinkwatt.lab.summary import duration
from thinkwatt.lab.workload import MIXED_DEADLINES, Deferrable, Workload, iso
from thinkwatt.routing.task import Task

_OF_ANY_FILE = ("timezone", "time_column", "time_unit", "date_order", "decimal", "encoding", "sheet")
_OF_SUPPLY = ("column", "unit", "kind", "series", "sign", "stamps")
_FIRST_LOOK_S = 3 * 86_400
_FIRST_LOOK_TASKS = 25_000


@dataclass(frozen=True, slots=True)
class Scenario:
    """`notes` tell of defaults that the user might not expect."""

    file: SiteFile
    workload: Workload
    notes: tuple[str, ...] = ()


def read_scenario(options: WorkloadOptions) -> Scenario:
    """Exactly what the flags say. How each file was read goes to stderr."""
    _require_sense(options)
    file = load_site_file(options.config)
    if options.charge_efficiency is not None:
        if not (efficiency := fraction("--charge-efficiency", options.charge_efficiency)):
            raise InputError("--charge-efficiency must be above 0")
        file = with_settings(file, charge_efficiency=efficiency)
    supply, arrivals = _supply(options), _arrivals(options)
    factor = 1.0 if options.supply_factor is None else options.supply_factor
    workload = Workload(
        horizon_s=None if options.horizon is None else seconds("--horizon", options.horizon),
        seed=options.seed,
        rate_per_s=ARRIVALS_PER_S if options.rate is None else options.rate,
        arrivals=arrivals,
        tasks=_tasks(options, file),
        deferrable=_deferrable(options.defer or "none"),
        supply=supply,
        start_s=_start_s(options.start, supply) if options.start and supply else None,
        supply_factor=None if options.unscaled else factor,
        report_s=None if options.report_every is None else seconds("--report-every", options.report_every),
    )
    return Scenario(file, workload)


def first_look(scenario: Scenario, options: WorkloadOptions, fixed_scale: bool = False) -> Scenario:
    """Fill in what a supply file alone leaves open, so that the run is short and the policies differ.

    The rate is lowered only where supply and battery both follow demand, so that shares keep their meaning.
    """
    workload, notes = scenario.workload, []
    if workload.supply is None or workload.arrivals is not None:
        return scenario
    edges_s = workload.supply.edges_s
    rest_s = floor(edges_s[-1]) - ceil(edges_s[0] if workload.start_s is None else workload.start_s)
    if workload.horizon_s is None and rest_s > _FIRST_LOOK_S:
        workload = replace(workload, horizon_s=_FIRST_LOOK_S)
        notes.append(f"This is {duration(_FIRST_LOOK_S)} of the supply's {duration(rest_s)}; see --horizon.")
    site, horizon_s = scenario.file.site, workload.horizon_s or rest_s
    fixed_scale |= any(
        (options.unscaled, options.config, site.base_load_w, site.battery_capacity_j, site.battery_initial_j)
    )
    if options.rate is None and not fixed_scale and horizon_s * ARRIVALS_PER_S > 2 * _FIRST_LOOK_TASKS:
        workload = replace(workload, rate_per_s=float(f"{_FIRST_LOOK_TASKS / horizon_s:.1g}"))
        notes.append("The rate was lowered from the paper's to keep the run short; see --rate.")
    if options.defer is None:
        workload = replace(workload, deferrable=MIXED_DEADLINES)
        notes.append("The shares of tasks that may wait are an example; give yours with --defer.")
    return Scenario(scenario.file, workload, (" ".join(notes),) if notes else ())


def _require_sense(options: WorkloadOptions) -> None:
    if options.unscaled and options.supply_factor is not None:
        raise InputError("give --unscaled or --supply-factor, not both")
    if options.arrivals and options.rate is not None:
        raise InputError("give --arrivals or --rate, not both: a trace has its own rate")
    needs = {name: "--supply" for name in ("start", *_OF_SUPPLY) if not options.supply}
    if not options.arrivals:
        needs["arrivals_flag"] = "--arrivals"
        needs |= {name: "--supply or --arrivals" for name in _OF_ANY_FILE if not options.supply}
    for name, file in needs.items():
        if getattr(options, name):
            raise InputError(f"--{name.replace('_', '-')} has no effect without {file}")


def _supply(options: WorkloadOptions) -> Supply | None:
    if options.supply is None:
        return None
    keywords = {name: getattr(options, name) for name in _OF_SUPPLY + _OF_ANY_FILE}
    try:
        supply = read_supply(options.supply, **keywords)
    except UnitNotStated as error:
        if options.unscaled or "power" not in error.column.lower():
            raise
        supply = read_supply(options.supply, **keywords | {"unit": "W"})
        note = (
            "the file states no unit, so W; as supply is scaled to demand, only that scale depends on --unit"
        )
        supply = replace(
            supply, report=replace(supply.report, assumptions=(*supply.report.assumptions, note))
        )
    print_reading(supply.report)
    return supply


def _arrivals(options: WorkloadOptions) -> Arrivals | None:
    if options.arrivals is None:
        return None
    keywords: dict[str, Any] = (
        {} if options.supply else {name: getattr(options, name) for name in _OF_ANY_FILE}
    )
    for flag in options.arrivals_flag or ():
        name, _, value = flag.removeprefix("--").partition("=")
        if not value or name.replace("-", "_") not in _OF_ANY_FILE:
            names = ", ".join(_OF_ANY_FILE).replace("_", "-")
            raise InputError(f"--arrivals-flag needs NAME=VALUE, where NAME is one of {names}; not {flag!r}")
        keywords[name.replace("-", "_")] = value
    try:
        arrivals = read_arrivals(options.arrivals, **keywords)
    except InputError as error:
        if options.supply and " --" in str(error):
            raise InputError(f"{error} (beside --supply, write it as --arrivals-flag NAME=VALUE)") from None
        raise
    print_reading(arrivals.report)
    return arrivals


def _tasks(options: WorkloadOptions, file: SiteFile) -> tuple[Task, ...]:
    tasks, changes = PAPER_TASKS, dict[str, object]()
    if task_class := options.task_class or file.site.default_task_class:
        tasks, changes = PAPER_TASKS[:1], {"theta": None, "task_class": task_class}
    if options.deadline is not None:
        changes["deadline_s"] = seconds("--deadline", options.deadline)
    if options.tolerance is not None:
        changes["tolerance"] = fraction("--tolerance", options.tolerance)
        if changes["tolerance"] in (0.0, 1.0):
            raise InputError("--tolerance must be above 0 and below 1")
    return tuple(msgspec.structs.replace(task, **changes) for task in tasks)


def _deferrable(text: str) -> tuple[Deferrable, ...]:
    if text in ("none", "mixed"):
        return MIXED_DEADLINES if text == "mixed" else ()
    pairs = [part.split("=") for part in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(
            f"--defer needs shares and deadlines such as 30%=1h,40%=24h, or mixed, or none; not {text!r}"
        )
    return tuple(Deferrable(fraction("--defer", share), seconds("--defer", time)) for share, time in pairs)


def _start_s(text: str, supply: Supply) -> float:
    if text[-1].isalpha() and (offset_s := quantity(text, SECONDS)) is not None:
        start_s = ceil(supply.edges_s[0]) + offset_s
    else:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(
                f"--start needs a time such as 2024-03-01 or 2024-03-01T09:00+01:00, or an offset into the "
                f"supply such as 30d, not {text!r}"
            ) from None
        start_s = moment.replace(tzinfo=moment.tzinfo or _zone(supply)).timestamp()
    if start_s >= supply.edges_s[-1]:
        raise InputError(f"--start is after the end of {supply.report.source}, {iso(supply.edges_s[-1])}")
    return float(start_s)


def _zone(supply: Supply) -> tzinfo:
    """The zone that the file's own times were read in."""
    words = supply.report.timezone.replace(",", " ").split()
    zones = {zone for word in words if (zone := parse_zone(word))}
    if len(zones) != 1:
        raise InputError(
            f"--start needs an offset such as +01:00, as the file's zone is {supply.report.timezone}"
        )
    return zones.pop()
