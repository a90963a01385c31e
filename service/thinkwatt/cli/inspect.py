"""`thinkwatt inspect`: how a supply file is read."""

import json
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

import typer

from thinkwatt.cli import file_options as flags


def command(
    file: Annotated[Path, typer.Argument(help="CSV, JSON, NEM12, XLSX or Parquet.", show_default=False)],
    column: flags.Column = None,
    unit: flags.Unit = None,
    timezone: flags.Timezone = None,
    kind: flags.Kind = None,
    series: flags.Series = None,
    sign: flags.Sign = None,
    stamps: flags.Stamps = None,
    time_column: flags.TimeColumn = None,
    time_unit: flags.TimeUnit = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON; the total is energy_j.")] = False,
    sheet: flags.Sheet = None,
) -> None:
    """Show how a supply file is read: its column, unit, zone and total, and what was repaired."""
    import numpy as np
    from rich.console import Console

    from thinkwatt.lab.readers import read_supply

    supply = read_supply(
        file,
        column=column,
        unit=unit,
        timezone=timezone,
        kind=kind,
        series=series,
        sign=sign,
        stamps=stamps,
        time_column=time_column,
        time_unit=time_unit,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    widths_s = np.diff(supply.edges_s)
    start, end = _rfc3339(supply.edges_s[0]), _rfc3339(supply.edges_s[-1])
    step_s, mean_w = float(np.median(widths_s)), supply.total_j / supply.duration_s
    peak_w = float((supply.energy_j / widths_s).max())
    if as_json:
        figures = {
            "version": 1,
            "energy_j": supply.total_j,
            "start": start,
            "end": end,
            "duration_s": supply.duration_s,
            "intervals": len(widths_s),
            "step_s": step_s,
            "mean_power_w": mean_w,
            "peak_power_w": peak_w,
        }
        print(json.dumps(figures | asdict(supply.report), indent=2))
        return
    flags.print_reading(
        supply.report,
        Console(),
        span=f"{start} to {end}, mostly in steps of {step_s:,.6g} s",
        power=f"mean {mean_w / 1e3:,.3f} kW, peak {peak_w / 1e3:,.3f} kW",
        energy=f"{supply.total_j / 3.6e6:,.3f} kWh ({supply.total_j:.6g} J)",
    )


def _rfc3339(at_s: float) -> str:
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=at_s)).isoformat().replace("+00:00", "Z")
