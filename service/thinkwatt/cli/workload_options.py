"""The flags that describe a workload, shared by `replay`, `simulate` and `size`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from thinkwatt.cli import file_options as flags

Command = Callable[..., None]


def _option(flag: str, metavar: str | None, text: str, panel: str = "Workload") -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


@dataclass(frozen=True, slots=True)
class WorkloadOptions:
    config: Annotated[
        Path | None, _option("--config", "FILE", "The site file; without one, the paper's.")
    ] = None
    charge_efficiency: Annotated[
        str | None, _option("--charge-efficiency", "SHARE", "In place of the site file's, such as 90%.")
    ] = None
    horizon: Annotated[
        str | None,
        _option("--horizon", "TIME", "Such as 600s or 14d; the default follows the files, or is 10000s."),
    ] = None
    seed: Annotated[int, _option("--seed", "N", "The same seed gives the same workload.")] = 0
    rate: Annotated[float | None, _option("--rate", "N", "Poisson arrivals a second; the paper has 1.")] = (
        None
    )
    arrivals: Annotated[
        Path | None, _option("--arrivals", "FILE", "A trace: Azure's, Mooncake's or our own format.")
    ] = None
    task_class: Annotated[
        str | None, _option("--task-class", "NAME", "A class of the site, in place of the paper's ten tasks.")
    ] = None
    deadline: Annotated[str | None, _option("--deadline", "TIME", "For tasks whose file gives none.")] = None
    tolerance: Annotated[str | None, _option("--tolerance", "SHARE", "For tasks whose file gives none.")] = (
        None
    )
    defer: Annotated[
        str | None,
        _option(
            "--defer", "MIX", "Shares that may wait, and their deadlines: 30%=1h,40%=24h (mixed), or none."
        ),
    ] = None
    supply: Annotated[
        Path | None, _option("--supply", "FILE", "A power or energy series, in place of the Gamma harvest.")
    ] = None
    start: Annotated[
        str | None,
        _option("--start", "WHEN", "Where in the supply to begin: 2024-03-01T09:00+01:00, or 30d."),
    ] = None
    supply_factor: Annotated[
        float | None, _option("--supply-factor", "N", "Mean supply over mean demand; by default 1.")
    ] = None
    unscaled: Annotated[bool, _option("--unscaled", None, "Take the supply at its own size.")] = False
    report_every: Annotated[
        str | None, _option("--report-every", "TIME", "The meter's period; by default the supply's own step.")
    ] = None
    column: flags.Column = None
    unit: flags.Unit = None
    timezone: flags.Timezone = None
    kind: flags.Kind = None
    series: flags.Series = None
    sign: flags.Sign = None
    stamps: flags.Stamps = None
    time_column: flags.TimeColumn = None
    time_unit: flags.TimeUnit = None
    date_order: flags.DateOrder = None
    decimal: flags.Decimal = None
    encoding: flags.Encoding = None
    arrivals_flag: Annotated[
        list[str] | None,
        _option(
            "--arrivals-flag",
            "NAME=VALUE",
            "With two files, the flags above are the supply's; this sets one for the trace: time-unit=ms.",
            "Reading files",
        ),
    ] = None
    sheet: flags.Sheet = None


def with_workload(*left_out: str) -> Callable[[Command], Command]:
    """Give a command these flags, but for those named. It receives them as its first parameter."""

    def decorate(command: Command) -> Command:
        hints = get_type_hints(WorkloadOptions, include_extras=True)
        shared = [
            inspect.Parameter(
                each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=hints[each.name]
            )
            for each in fields(WorkloadOptions)
            if each.name not in left_out
        ]
        parameters = [*list(inspect.signature(command).parameters.values())[1:], *shared]

        def with_flags(**values: Any) -> None:
            command(WorkloadOptions(**{each.name: values.pop(each.name) for each in shared}), **values)

        with_flags.__doc__ = command.__doc__
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
        with_flags.__dict__["__signature__"] = inspect.Signature(parameters)
        return with_flags

    return decorate
