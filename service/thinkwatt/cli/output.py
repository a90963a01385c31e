"""What the commands that run a workload show: progress on stderr, and the result on stdout."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Annotated

import typer

from thinkwatt.errors import InputError

if TYPE_CHECKING:
    from thinkwatt.lab.summary import Summary

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")]
Html = Annotated[
    Path | None,
    typer.Option("--html", metavar="FILE", help="Also write a self-contained report.", show_default=False),
]

_LINE_EVERY_S = 10.0
_PIPE_COLUMNS = 110


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to tell the share done: a bar on a terminal, and in a log a line now and then."""
    from rich.console import Console
    from rich.progress import Progress

    console, shown_at = Console(stderr=True), monotonic()

    def line(share: float) -> None:
        nonlocal shown_at
        if monotonic() - shown_at >= _LINE_EVERY_S:
            shown_at = monotonic()
            print(f"{label}: {share:.0%}", file=sys.stderr)

    if not console.is_terminal:
        yield line
        return
    with Progress(console=console, transient=True, refresh_per_second=4, redirect_stdout=False) as bars:
        bar = bars.add_task(label, total=1.0)
        yield lambda share: bars.update(bar, completed=share)


def show(summary: "Summary") -> None:
    from rich.console import Console

    summary.show(Console(width=None if sys.stdout.isatty() else _PIPE_COLUMNS, highlight=False))
    sys.stdout.flush()


def show_json(document: dict[str, object]) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def require_writable(path: Path | None) -> None:
    """Checked before a long run, whose report would otherwise be lost."""
    if path is None:
        return
    existed = path.exists()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("a").close()
    except OSError as error:
        raise InputError(f"--html: cannot write {path}: {error.strerror}") from None
    if not existed:
        path.unlink()


def save(path: Path, page: str) -> None:
    path.write_text(page, encoding="utf-8", errors="replace")
    print(f"Wrote {path}", file=sys.stderr)
