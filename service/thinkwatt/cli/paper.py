"""`thinkwatt paper`."""

import json
import sys
from io import TextIOWrapper
from pathlib import Path
from typing import Annotated

import typer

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
    from rich.progress import Progress

    from thinkwatt.lab.paper.experiment import run_experiment
    from thinkwatt.lab.paper.figures import render_figures
    from thinkwatt.lab.paper.report import as_document, as_markdown, show

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out needs a folder, and {out} cannot be made one: {error.strerror}") from None
    status = Console(stderr=True)
    with Progress(console=status, transient=True, disable=not status.is_terminal) as progress:
        bar = progress.add_task("Simulating", total=trials)
        experiment = run_experiment(trials, seed, lambda: progress.advance(bar))
        progress.update(bar, description="Drawing")
        files = render_figures(experiment)
    files["numbers.md"] = as_markdown(experiment).encode()
    files["numbers.json"] = json.dumps(as_document(experiment), indent=2, allow_nan=False).encode() + b"\n"
    for name, content in files.items():
        (out / name).write_bytes(content)
    if isinstance(sys.stdout, TextIOWrapper):
        # Redirected output on Windows has a code page with no Greek letters.
        sys.stdout.reconfigure(errors="replace")
    show(experiment, Console())
    typer.echo(f"Wrote {', '.join(files)} to {out}")
