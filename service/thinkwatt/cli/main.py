"""The `thinkwatt` command."""

import io
import os
import sys
from typing import Annotated

import typer

from thinkwatt.cli import (
    batch,
    batches,
    calibrate,
    copy_state,
    demo,
    inspect,
    paper,
    replay,
    serve,
    simulate,
    size,
)
from thinkwatt.errors import ThinkwattError

app = typer.Typer(
    help="Choose the reasoning model, budget and start time that use the least non-renewable energy.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command("serve")(serve.command)
app.command("batches")(batches.command)
app.command("batch")(batch.command)
app.command("demo")(demo.command)
app.command("replay")(replay.command)
app.command("simulate")(simulate.command)
app.command("size")(size.command)
app.command("inspect")(inspect.command)
app.command("calibrate")(calibrate.command)
app.command("paper")(paper.command)
app.command("copy-state")(copy_state.command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"thinkwatt {version('thinkwatt')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _drop_service_links() -> None:
    """For a Service named like us, Kubernetes sets THINKWATT_PORT=tcp://… and the like in every pod."""
    for name, value in list(os.environ.items()):
        if name.startswith("THINKWATT_") and "_PORT" in name and value.startswith(("tcp://", "udp://")):
            del os.environ[name]


def main() -> None:
    _drop_service_links()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Greek letters and users' own text must not fail on a terminal with a narrow encoding.
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="thinkwatt")
    except (ThinkwattError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except MemoryError:
        print("error: out of memory; allow the command more, or give it a smaller input", file=sys.stderr)
        raise SystemExit(2) from None
