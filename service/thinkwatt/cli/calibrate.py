"""`thinkwatt calibrate`: a site file from logs of outcomes and costs."""

import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from thinkwatt.cli import file_options as flags
from thinkwatt.errors import InputError

if TYPE_CHECKING:
    from thinkwatt.lab.calibration.calibrate import Calibration

_SHOWN_ROWS = 20


def _option(flag: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Reading logs", show_default=False, **more)


Where = Annotated[
    list[str] | None,
    _option("--where", "Use only such rows; repeat it for more values or columns.", metavar="COLUMN=VALUE"),
]
Map = Annotated[
    list[str] | None,
    _option(
        "--map", "Take one of our columns from one of yours, as in correct=passed.", metavar="OURS=YOURS"
    ),
]
Set = Annotated[
    list[str] | None,
    _option("--set", "Give every run one value, as in token_budget=4000.", metavar="COLUMN=VALUE"),
]
ModelName = Annotated[
    list[str] | None,
    _option("--model-name", "The site's name for a model of the logs.", metavar="LOGGED=SITE"),
]
PassScore = Annotated[
    float | None, _option("--pass-score", "The least score that counts as correct.", metavar="SCORE")
]
EstimateTokens = Annotated[
    bool, _option("--estimate-tokens", "Where a run has no token count, estimate one from its response.")
]
Levels = Annotated[
    int | None,
    _option(
        "--levels",
        "Learn this many levels of difficulty, in place of any classes.",
        min=1,
        max=20,
        metavar="N",
    ),
]
NoClassifier = Annotated[bool, _option("--no-classifier", "Do not learn to find classes from prompts.")]


def command(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The site file to write; it may be --config.")],
    outcomes: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Graded runs (task_class or prompt, model, token_budget, tokens, correct), or the logs of "
            "Inspect AI, lm-evaluation-harness, promptfoo or Langfuse. Give any number of files or folders.",
        ),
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
    sheet: flags.Sheet = None,
    where: Where = None,
    map_: Map = None,
    set_: Set = None,
    model_name: ModelName = None,
    pass_score: PassScore = None,
    estimate_tokens: EstimateTokens = False,
    levels: Levels = None,
    no_classifier: NoClassifier = False,
    more_outcomes: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="OUTCOMES")] = None,
) -> None:
    """Fit success curves and costs to your logs, and write a site file that `serve` takes."""
    from thinkwatt.config.load import read_site_text
    from thinkwatt.lab.calibration import report as found
    from thinkwatt.lab.calibration.calibrate import calibrate
    from thinkwatt.lab.calibration.columns import select
    from thinkwatt.lab.calibration.log_files import log_paths, open_logs, remap
    from thinkwatt.lab.calibration.outcomes import Reading
    from thinkwatt.lab.calibration.site_text import write_atomically
    from thinkwatt.lab.readers import read_table

    paths = _outcome_paths(outcomes, more_outcomes, costs)
    logs = log_paths(paths) if paths else []
    if no_report and report:
        raise InputError("give either --report or --no-report")
    inputs = dict.fromkeys(logs, "--outcomes") | {costs: "--costs"}
    _check_target("--out", out, inputs)
    if not no_report:
        report = report or out.with_suffix(".report.html")
        _check_target("--report", report, inputs | {config: "--config", out: "--out"})
    if config is None and out.exists():
        raise InputError(
            f"{out} exists; pass it as --config too to keep its settings, or choose another --out"
        )
    text = read_site_text(config) if config else "version = 1\n"
    tables = open_logs(logs, decimal=decimal, encoding=encoding, sheet=sheet) if logs else []
    measured = [read_table(costs, decimal=decimal, encoding=encoding, sheet=sheet)] if costs else []
    wanted = _pairs("--where", where)
    chosen = select(
        [*tables, *measured], {name: [value for each, value in wanted if each == name] for name, _ in wanted}
    )
    tables = remap(chosen[: len(tables)], dict(_pairs("--map", map_)), dict(_pairs("--set", set_)))
    reading = Reading(
        pass_score, estimate_tokens, dict(_pairs("--model-name", model_name)), levels, no_classifier
    )
    origin = str(config or "the default site")
    result = calibrate(text, origin, tables or None, chosen[-1] if costs else None, confidence, reading)
    # The site file goes last, so that a failure leaves the one in service untouched.
    beside = {
        out.parent / name: data
        for name, data in (result.files or _kept_classifier(text, config, out)).items()
    }
    for path, data in beside.items():
        write_atomically(path, data, mode_of=config)
    if report:
        write_atomically(report, found.render(result))
    write_atomically(out, result.text, mode_of=config)
    _show_fits(result)
    print("Wrote " + " and ".join(map(str, filter(None, [out, *beside, report]))))


def _outcome_paths(outcomes: list[Path] | None, more: list[Path] | None, costs: Path | None) -> list[Path]:
    """A shell expands `--outcomes logs/*` to one option and many arguments."""
    if more and not outcomes:
        raise InputError(f"{more[0]} follows no flag; only --outcomes takes several files")
    if not outcomes and costs is None:
        raise InputError("there is nothing to fit; give --outcomes, --costs or both")
    return [*(outcomes or ()), *(more or ())]


def _kept_classifier(text: str, config: Path | None, out: Path) -> dict[str, bytes]:
    """A site file that is written to another folder takes its classifier along."""
    from thinkwatt.config.load import parse_site_file
    from thinkwatt.lab.readers.decoding import read_bytes

    name = parse_site_file(text, str(config), {}).site.classifier
    if config is None or name is None or (out.parent / name).resolve() == (config.parent / name).resolve():
        return {}
    if Path(name).name != name:
        raise InputError(
            f"site.classifier is relative to {config}; put it beside that file, or --out in its folder"
        )
    return {name: read_bytes(config.parent / name)}


def _show_fits(result: "Calibration") -> None:
    from thinkwatt.lab.calibration import report as found

    if result.costs:
        _show(found.COST_HEADER, found.cost_rows(result), sum(map(len, result.costs.values())))
    if result.batches:
        _show(found.BATCH_HEADER, found.batch_rows(result), len(result.batches))
    if result.curves:
        _show(found.OFFER_HEADER, found.offer_rows(result), len(result.curves))
        print(found.how_to_promise_more(result.confidence))
    for note in result.notes:
        print(f"note: {note}")


def _pairs(flag: str, given: list[str] | None) -> list[tuple[str, str]]:
    pairs = [each.partition("=") for each in given or ()]
    for name, equals, value in pairs:
        if not (name.strip() and equals):
            raise InputError(f"{flag} takes NAME=VALUE, and got {name + equals + value!r}")
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _check_target(flag: str, path: Path, others: dict[Path | None, str]) -> None:
    if path.is_dir():
        raise InputError(f"{flag} needs a file's name, and {path} is a folder")
    if not path.parent.is_dir():
        raise InputError(f"{flag}: there is no folder {path.parent}; make it first")
    for other, other_flag in others.items():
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
