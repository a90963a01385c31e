"""The flags that say how to read a supply or arrivals file, and the account of how one was read.

Name each parameter as the readers' keyword (`date_order: DateOrder = None`) and pass it on. Their errors
name these flags, so a command that reads a file should offer all that apply to it.
"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.console import Console

    from thinkwatt.lab.readers import ArrivalsReport, SupplyReport


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading files", show_default=False)


Column = Annotated[
    list[str] | None, _option("--column", "NAME", "The supply's column. Repeat the flag to add columns.")
]
Unit = Annotated[str | None, _option("--unit", "UNIT", "W, kW, MW, J, kJ, MJ, Wh, kWh or MWh.")]
Timezone = Annotated[
    str | None, _option("--timezone", "ZONE", "For times that state none: Europe/Berlin, UTC or +01:00.")
]
Kind = Annotated[
    str | None, _option("--kind", "KIND", "power, energy (per interval) or counter (a running total).")
]
Series = Annotated[
    list[str] | None,
    _option("--series", "NAME", "The sensor or device, where several share one column. Repeat to add."),
]
Sign = Annotated[str | None, _option("--sign", "SIGN", "positive or negative: how the file shows supply.")]
Stamps = Annotated[
    str | None, _option("--stamps", "EDGE", "start or end: the edge of its interval that a time marks.")
]
TimeColumn = Annotated[str | None, _option("--time-column", "NAME", "The column of times.")]
TimeUnit = Annotated[
    str | None, _option("--time-unit", "UNIT", "For times that are numbers: ns, us, ms, s, min, h or d.")
]
DateOrder = Annotated[str | None, _option("--date-order", "ORDER", "dmy, mdy or ymd.")]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "point or comma: the decimal mark.")]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "The text's encoding, such as cp1250.")]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook.")]

_KINDS = {"power": "power", "energy": "energy per interval", "counter": "a running total"}


def print_reading(
    report: "SupplyReport | ArrivalsReport", console: "Console | None" = None, **figures: str
) -> None:
    """Say how a file was read, with `figures` as further rows. The default is stderr, clear of any JSON."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from thinkwatt.lab.readers import SupplyReport

    rows = [("file", f"{report.source} ({report.rows:,} rows; {report.format})")]
    if isinstance(report, SupplyReport):
        rows.append(("column", report.column + (f", series {report.series}" if report.series else "")))
        kinds = " + ".join(_KINDS[kind] for kind in report.kind.split(" + "))
        rows.append(("unit", f"{report.unit}, {kinds}"))
        edge = f", at the {report.stamps} of each interval" if report.stamps else ""
    else:
        rows.append(("columns", ", ".join(f"{field} from {name}" for field, name in report.columns.items())))
        edge = ""
    rows += [("times", ", ".join(report.time_columns) + edge), ("zone", report.timezone), *figures.items()]
    rows += [("assumed", note) for note in report.assumptions] + [
        ("repaired", note) for note in report.repairs
    ]
    console = console or Console(stderr=True)
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for label, text in rows:
        # A file's own text must not reach the terminal as markup or as control codes.
        safe = "".join(c if c.isprintable() else "?" for c in text) or "none"
        grid.add_row(label, Text(safe.encode(console.encoding, "backslashreplace").decode(console.encoding)))
    console.print(grid)
