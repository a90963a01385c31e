"""`thinkwatt simulate`: compare policies on one workload."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Option

from thinkwatt.cli import output, plant_flags, signal_flags
from thinkwatt.cli.quantities import JOULES, SECONDS, quantity
from thinkwatt.cli.workload_options import WorkloadOptions, with_workload
from thinkwatt.errors import InputError

if TYPE_CHECKING:
    from thinkwatt.lab.comparison import Comparison
    from thinkwatt.lab.plant.comparison import PlantComparison

_WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6}
_TIMES = {unit: size for unit, size in SECONDS.items() if unit}


@with_workload()
def command(
    options: WorkloadOptions,
    policy: Annotated[
        list[str] | None, Option(metavar="NAME", help="Run only this policy; may be repeated.")
    ] = None,
    battery: Annotated[
        str | None,
        Option(metavar="SIZE", help="In place of the site file's: 10kWh, or 4h of mean demand."),
    ] = None,
    supply_mean: Annotated[
        str | None, Option(metavar="POWER", help="Scale the supply to this mean, such as 1.5kW.")
    ] = None,
    plant: plant_flags.PlantFile = None,
    plant_where: plant_flags.Where = None,
    lengths: plant_flags.Lengths = None,
    model: plant_flags.Model = None,
    max_tokens: plant_flags.MaxTokens = None,
    signal: signal_flags.File = None,
    signal_column: signal_flags.Column = None,
    signal_where: signal_flags.Where = None,
    signal_unit: signal_flags.Unit = None,
    signal_timezone: signal_flags.Timezone = None,
    signal_date_order: signal_flags.DateOrder = None,
    signal_decimal: signal_flags.Decimal = None,
    signal_encoding: signal_flags.Encoding = None,
    signal_start: signal_flags.Start = None,
    minimize: signal_flags.Minimize = None,
    as_json: output.AsJson = False,
    html: output.Html = None,
) -> None:
    """Run the service's own core on a workload, under each policy, beside the least that any could buy."""
    from thinkwatt.cli.workload_input import first_look, read_scenario
    from thinkwatt.lab.comparison import compare
    from thinkwatt.lab.simulator import with_settings
    from thinkwatt.lab.workload import Timeline, with_tariff

    capacity_j = None if battery is None else quantity(battery, JOULES | {"": 1.0})
    lasts_s = None if battery is None else quantity(battery, _TIMES)
    if battery is not None and capacity_j is None and lasts_s is None:
        raise InputError(
            f"--battery needs an energy such as 10kWh or 36MJ, or a time such as 4h, not {battery!r}"
        )
    if plant is None and (plant_where or lengths):
        raise InputError("--plant-where and --lengths have no effect without --plant")
    if plant and (policy or html):
        raise InputError(
            "--plant runs the site file's policy and prints tables, so it takes no --policy or --html"
        )
    output.require_writable(html)
    of_signal = {
        "timezone": signal_timezone,
        "date_order": signal_date_order,
        "decimal": signal_decimal,
        "encoding": signal_encoding,
    }
    if signal and not options.supply:
        # With no other file to read, the flags for reading files are the signal's.
        of_signal = {name: own or getattr(options, name) for name, own in of_signal.items()}
        options = (
            options
            if options.arrivals
            else replace(options, timezone=None, date_order=None, decimal=None, encoding=None)
        )
    scenario = signal_flags.with_signal(
        read_scenario(options),
        signal,
        signal_start,
        signal_where,
        column=signal_column,
        unit=signal_unit,
        **of_signal,
    )
    scenario = replace(
        looked := first_look(scenario, options, fixed_scale=bool(capacity_j or supply_mean)),
        notes=tuple(dict.fromkeys((*scenario.notes, *looked.notes))),
    )
    objective = signal_flags.objective(minimize, scenario.file.site.minimize, scenario.workload.signal)
    file = with_settings(scenario.file, minimize=objective)
    workload = plant_flags.pinned(scenario.workload, options, model, max_tokens)
    timeline = Timeline(file, replace(workload, supply_w=_supply_w(supply_mean, options)))
    timeline = with_tariff(file, timeline)
    if lasts_s is not None:
        capacity_j = lasts_s * timeline.demand_w
    if capacity_j is not None:
        initial_j = min(file.site.battery_initial_j, capacity_j)
        file = with_settings(file, battery_capacity_j=capacity_j, battery_initial_j=initial_j)
    if plant:
        from thinkwatt.lab.plant.comparison import compare_on_plant

        measured = plant_flags.read_plant(plant, plant_where or [], lengths)
        with output.progress("Simulating") as done:
            on_plant = compare_on_plant(measured, file, timeline, done)
        _show(on_plant, scenario.notes, as_json)
        return
    with output.progress("Simulating") as done:
        comparison = compare(file, timeline, policy or (), done)
    _show(comparison, scenario.notes, as_json)
    if html:
        from thinkwatt.lab.reports import comparison_page

        output.save(html, comparison_page(comparison, scenario.notes))


def _supply_w(text: str | None, options: WorkloadOptions) -> float | None:
    if text is None:
        return None
    if options.unscaled or options.supply_factor is not None:
        raise InputError("give only one of --supply-mean, --supply-factor and --unscaled")
    if (mean_w := quantity(text, _WATTS)) is None:
        raise InputError(f"--supply-mean needs a power such as 1500W or 1.5kW, not {text!r}")
    return mean_w


def _show(comparison: "Comparison | PlantComparison", notes: Sequence[str], as_json: bool) -> None:
    if as_json:
        output.show_json(comparison.document(notes))
    else:
        output.show(comparison.summary(notes))
