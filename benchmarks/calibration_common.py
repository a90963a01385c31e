"""What the calibration benchmarks share: a run of the real command, and tables of results."""

import contextlib
import csv
import io
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from benchmarks.public_data import data_file
from thinkwatt.cli.main import app
from thinkwatt.config.load import load_site_file
from thinkwatt.errors import Refusal
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Option, Task

COLUMNS = ("task_class", "model", "token_budget", "tokens", "correct")


def read_rows(name: str) -> list[dict[str, str]]:
    with data_file(name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def proportional_site(billions: Mapping[str, float]) -> str:
    """Energy assumed proportional to parameters times tokens."""
    return "".join(
        f'[[models]]\nname = "{name}"\njoules_per_token = {size}\nseconds_per_token = 0.01\n'
        for name, size in billions.items()
    )


def calibrated_router(rows: Iterable[Sequence[object]], billions: Mapping[str, float]) -> Router:
    """Run `thinkwatt calibrate` on these outcomes, and load what it wrote as the service would."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        outcomes, site = Path(folder, "outcomes.csv"), Path(folder, "site.toml")
        with outcomes.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([COLUMNS, *rows])
        site.write_text(proportional_site(billions), encoding="utf-8")
        flags = ["--outcomes", str(outcomes), "--config", str(site), "--out", str(site), "--no-report"]
        app(["calibrate", *flags], standalone_mode=False)
        return Router(load_site_file(site, {}).catalog())


def choose(router: Router, task_class: str, tolerance: float) -> Option | None:
    try:
        return router.choose(router.resolve(Task(None, 1e9, tolerance, task_class=task_class)))
    except Refusal:
        return None


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row), "|")
