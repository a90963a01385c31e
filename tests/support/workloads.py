"""Small supply and arrival files, and the command that reads them."""

import json
from datetime import UTC, datetime
from math import pi, sin

from typer.testing import CliRunner

from thinkwatt.cli.main import app

MIDNIGHT_S = 1_780_272_000


def supply_file(folder, watts, step_s=60, name="supply.csv", column="power [W]"):
    rows = [
        f"{datetime.fromtimestamp(MIDNIGHT_S + i * step_s, UTC).isoformat()},{w}" for i, w in enumerate(watts)
    ]
    (folder / name).write_text("\n".join([f"time,{column}", *rows]))
    return folder / name


def sunny(days, steps_a_day):
    return [
        round(max(0.0, -1000 * sin(2 * pi * i / steps_a_day + pi / 2)), 3) for i in range(days * steps_a_day)
    ]


def arrivals_file(folder, *lines):
    (folder / "arrivals.csv").write_text("\n".join(lines))
    return folder / "arrivals.csv"


def thinkwatt(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def thinkwatt_json(*arguments):
    result = thinkwatt(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)
