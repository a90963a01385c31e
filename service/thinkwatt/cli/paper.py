"""`thinkwatt paper`."""

import json
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from thinkwatt.cli import output
from thinkwatt.errors import InputError


def command(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Folder for the figures and tables; made if it is missing.")
    ],
    trials: Annotated[int, typer.Option(help="Monte Carlo trials, from 2 to 1,000,000.")] = 100,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
) -> None:
    """Reproduce the paper's three result figures, and set each of its numbers beside ours."""
    from rich.console import Console

    from thinkwatt.lab.paper.experiment import run_experiment
    from thinkwatt.lab.paper.figures import render_figures
    from thinkwatt.lab.paper.report import as_document, as_markdown, show

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out needs a folder, and {out} cannot be made one: {error.strerror}") from None
    finished = count(1)
    with output.progress("Simulating") as done:
        experiment = run_experiment(trials, seed, lambda: done(next(finished) / trials))
        files = render_figures(experiment)
    files["numbers.md"] = as_markdown(experiment).encode()
    files["numbers.json"] = json.dumps(as_document(experiment), indent=2, allow_nan=False).encode() + b"\n"
    for name, content in files.items():
        (out / name).write_bytes(content)
    show(experiment, Console())
    typer.echo(f"Wrote {', '.join(files)} to {out}")
