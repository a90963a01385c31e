"""The `thinkwatt` command."""

import importlib
import importlib.util
import io
import sys

import typer

from thinkwatt.errors import ThinkwattError

COMMANDS = ("serve", "demo", "replay", "simulate", "size", "inspect", "calibrate", "paper", "copy_state")

app = typer.Typer(
    help="Choose the reasoning model, budget and start time that use the least non-renewable energy.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.callback()(lambda: None)
for _name in COMMANDS:
    if importlib.util.find_spec(f"thinkwatt.cli.{_name}"):
        app.command(_name.replace("_", "-"))(importlib.import_module(f"thinkwatt.cli.{_name}").command)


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
