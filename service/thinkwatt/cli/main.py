"""The `thinkwatt` command."""

import io
import sys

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


def main() -> None:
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
