"""`thinkwatt calibrate`: a site file from logs of outcomes and costs."""

import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from thinkwatt.cli import file_options as flags
from thinkwatt.errors import InputError

_SHOWN_ROWS = 20


def command(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The site file to write; it may be --config.")],
    outcomes: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Graded runs: task_class, model, token_budget, tokens, correct."),
    ] = None,
    costs: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Measured runs (model, tokens, seconds, joules) or servers "
            "(model, batch_size, seconds_per_token, watts).",
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The site file to start from; its comments are kept.")
    ] = None,
    confidence: Annotated[float, typer.Option(help="The level of the lower bounds on success.")] = 0.9,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The HTML report; by default beside --out.")
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Write only the site file.")] = False,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE", help="Use only such rows; repeat it for more values or columns."
        ),
    ] = None,
) -> None:
    """Fit success curves and costs to your logs, and write a site file that `serve` takes."""
    from thinkwatt.config.load import read_site_text
    from thinkwatt.lab.calibration import report as found
    from thinkwatt.lab.calibration.calibrate import calibrate
    from thinkwatt.lab.calibration.columns import select
    from thinkwatt.lab.calibration.site_text import write_atomically
    from thinkwatt.lab.readers import read_table

    if outcomes is None and costs is None:
        raise InputError("there is nothing to fit; give --outcomes, --costs or both")
    if no_report and report:
        raise InputError("give either --report or --no-report")
    _check_target("--out", out, {"--outcomes": outcomes, "--costs": costs})
    if not no_report:
        report = report or out.with_suffix(".report.html")
        _check_target(
            "--report", report, {"--outcomes": outcomes, "--costs": costs, "--config": config, "--out": out}
        )
    if config is None and out.exists():
        raise InputError(
            f"{out} exists; pass it as --config too to keep its settings, or choose another --out"
        )
    text = read_site_text(config) if config else "version = 1\n"
    wanted: dict[str, list[str]] = {}
    for column, value in _pairs("--where", where):
        wanted.setdefault(column, []).append(value)
    tables = select(
        [read_table(path, decimal=decimal, encoding=encoding) for path in (outcomes, costs) if path], wanted
    )
    result = calibrate(
        text,
        str(config or "the default site"),
        tables[0] if outcomes else None,
        tables[-1] if costs else None,
        confidence,
    )
    # The site file goes last, so that a failure leaves the one in service untouched.
    if report:
        write_atomically(report, found.render(result))
    write_atomically(out, result.text, mode_of=config)

    if result.costs:
        _show(found.COST_HEADER, found.cost_rows(result), sum(map(len, result.costs.values())))
    if result.batches:
        _show(found.BATCH_HEADER, found.batch_rows(result), len(result.batches))
    if result.curves:
        _show(found.OFFER_HEADER, found.offer_rows(result), len(result.curves))
        print(found.how_to_promise_more(confidence))
    for note in result.notes:
        print(f"note: {note}")
    print(f"Wrote {out}" + (f" and {report}" if report else ""))


def _pairs(flag: str, given: list[str] | None) -> list[tuple[str, str]]:
    pairs = [each.partition("=") for each in given or ()]
    for name, equals, value in pairs:
        if not (name.strip() and equals):
            raise InputError(f"{flag} takes NAME=VALUE, and got {name + equals + value!r}")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _check_target(flag: str, path: Path, others: dict[str, Path | None]) -> None:
    if path.is_dir():
        raise InputError(f"{flag} needs a file's name, and {path} is a folder")
    if not path.parent.is_dir():
        raise InputError(f"{flag}: there is no folder {path.parent}; make it first")
    for other_flag, other in others.items():
        if other is not None and other.resolve() == path.resolve():
            raise InputError(
                f"{flag} would overwrite {path}, which is also {other_flag}; choose another name"
            )


def _show(header: Sequence[str], rows: Iterable[Sequence[str]], count: int) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(*(Column(name, overflow="fold") for name in header), box=box.SIMPLE_HEAD, pad_edge=False)
    for row in islice(rows, _SHOWN_ROWS):
        table.add_row(*(Text(cell if cell.isprintable() else repr(cell)) for cell in row))
    if count > _SHOWN_ROWS:
        table.caption = f"and {count - _SHOWN_ROWS:,} more in the report"
    Console(width=None if sys.stdout.isatty() else 160).print(table)
