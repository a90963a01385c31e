"""`thinkwatt simulate`: compare policies on one workload."""

from typing import Annotated

from typer import Option

from thinkwatt.cli import output
from thinkwatt.cli.quantities import JOULES, SECONDS, quantity
from thinkwatt.cli.workload_options import WorkloadOptions, with_workload
from thinkwatt.errors import InputError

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
    as_json: output.AsJson = False,
    html: output.Html = None,
) -> None:
    """Run the service's own core on a workload, under each policy, beside the least that any could buy."""
    from thinkwatt.cli.workload_input import first_look, read_scenario
    from thinkwatt.lab.comparison import compare
    from thinkwatt.lab.simulator import with_settings
    from thinkwatt.lab.workload import Timeline

    capacity_j = None if battery is None else quantity(battery, JOULES | {"": 1.0})
    lasts_s = None if battery is None else quantity(battery, _TIMES)
    if battery is not None and capacity_j is None and lasts_s is None:
        raise InputError(
            f"--battery needs an energy such as 10kWh or 36MJ, or a time such as 4h, not {battery!r}"
        )
    output.require_writable(html)
    scenario = first_look(read_scenario(options), options, fixed_scale=bool(capacity_j))
    file = scenario.file
    timeline = Timeline(file, scenario.workload)
    if lasts_s is not None:
        capacity_j = lasts_s * timeline.demand_w
    if capacity_j is not None:
        initial_j = min(file.site.battery_initial_j, capacity_j)
        file = with_settings(file, battery_capacity_j=capacity_j, battery_initial_j=initial_j)
    with output.progress("Simulating") as done:
        comparison = compare(file, timeline, policy or (), done)
    if as_json:
        output.show_json(comparison.document(scenario.notes))
    else:
        output.show(comparison.summary(scenario.notes))
    if html:
        from thinkwatt.lab.reports import comparison_page

        output.save(html, comparison_page(comparison, scenario.notes))
