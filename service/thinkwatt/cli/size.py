"""`thinkwatt size`: the frontier of supply against battery."""

from typing import Annotated

from typer import Option

from thinkwatt.cli import output
from thinkwatt.cli.quantities import fraction, quantity, seconds
from thinkwatt.cli.workload_options import WorkloadOptions, with_workload
from thinkwatt.errors import InputError


@with_workload("defer", "supply_factor", "unscaled")
def command(
    options: WorkloadOptions,
    share: Annotated[
        str | None, Option("--share", metavar="SHARE", help="The renewable share to reach; by default 90%.")
    ] = None,
    risk: Annotated[
        str | None, Option(metavar="SHARE", help="Or: the share of windows that may need auxiliary energy.")
    ] = None,
    window: Annotated[
        str | None, Option(metavar="TIME", help="For --risk; a day, if the series has 20 of them.")
    ] = None,
    supply_factors: Annotated[
        str | None, Option(metavar="LIST", help="Mean supplies to try, as multiples of demand: 1,1.5,2.")
    ] = None,
    as_json: output.AsJson = False,
    html: output.Html = None,
) -> None:
    """Find the least battery for each size of supply, beside what the i.i.d. formula would claim."""
    from thinkwatt.cli.workload_input import read_scenario
    from thinkwatt.lab.sizing import report
    from thinkwatt.lab.sizing.frontier import FACTORS, MOST_FACTORS, Target, frontier
    from thinkwatt.lab.sizing.series import series_of

    if risk is None:
        if window is not None:
            raise InputError("--window has no effect without --risk")
        target = Target(share=fraction("--share", share or "90%"))
    elif share is None:
        target = Target(
            risk=fraction("--risk", risk), window_s=seconds("--window", window) if window else None
        )
    else:
        raise InputError("give --share or --risk, not both")
    factors = (
        sorted({quantity(each, {"": 1.0}) or 0.0 for each in supply_factors.split(",")})
        if supply_factors
        else FACTORS
    )
    if len(factors) > MOST_FACTORS or factors[0] <= 0.0 or factors[-1] > 1e6:
        raise InputError(
            f"--supply-factors needs up to {MOST_FACTORS} numbers above 0 and up to 1e6, such as 1,1.5,2"
        )
    output.require_writable(html)
    scenario = read_scenario(options)
    with output.progress("Sizing") as done:
        series = series_of(scenario.file, scenario.workload, lambda part: done(part / 2))
        found = frontier(scenario.file, series, target, factors, lambda part: done(0.5 + part / 2))
    if as_json:
        output.show_json(report.document(found))
    else:
        output.show(report.summary(found))
    if html:
        from thinkwatt.lab.reports import frontier_page

        output.save(html, frontier_page(found))
