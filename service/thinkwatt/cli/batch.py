"""`thinkwatt batch`"""

import os
import sys
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from thinkwatt.errors import InputError

if TYPE_CHECKING:
    from thinkwatt.batches.submit import Submission

_ENDED = ("completed", "failed", "expired", "cancelled")
_LONGEST_POLL_S, _LINE_EVERY_S = 2.0, 30.0


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="Requests as JSON Lines, in OpenAI's batch format.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where the results go.", show_default=False)],
    url: Annotated[
        str, Option(envvar="THINKWATT_BATCHES_URL", help="Where `thinkwatt batches` listens.")
    ] = "http://127.0.0.1:8010",
    window: Annotated[str, Option(help="The time that the batch may take, from 15m to 30d.")] = "24h",
    metadata: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="Such as thinkwatt_tolerance=0.1. May be repeated."),
    ] = None,
    cancel: Annotated[bool, Option("--cancel", help="Cancel the batch, and write what it has done.")] = False,
) -> None:
    """Submit a file to `thinkwatt batches`, wait, and write the results. Run it again to resume.

    A key is read from THINKWATT_BATCHES_API_KEY. The exit status is 1 if any request got no answer.
    """
    from thinkwatt.batches.submit import Submission

    if wrong := [each for each in metadata or () if "=" not in each]:
        raise InputError(f"--metadata needs KEY=VALUE, not {wrong[0]!r}")
    with closing(Submission(url, os.environ.get("THINKWATT_BATCHES_API_KEY"), file, out, _say)) as submission:
        if submission.batch_id is not None:
            _say(f"Resuming {submission.batch_id}, with the window and metadata that it was first given.")
        elif cancel:
            raise InputError(f"there is no batch to cancel: {submission.receipt_path} names none")
        else:
            submission.submit(window, dict(each.split("=", 1) for each in metadata or ()))
            _say(f"Submitted {submission.batch_id}. It goes on if you stop this; run it again to resume.")
        if cancel and submission.look()["status"] in ("validating", "in_progress"):
            submission.cancel()
        batch = _wait(submission)
        if batch["status"] == "failed":
            submission.forget()
            faults = (
                f"{file}{', line ' + str(each['line']) if each.get('line') else ''}: {each['message']}"
                for each in batch["errors"]["data"]
            )
            raise InputError("the batch failed validation\n" + "\n".join(faults))
        submission.fetch(batch)
    _say(f"{_state(batch)}\nWrote {out}")
    if batch["status"] != "completed" or batch["request_counts"]["failed"]:
        raise typer.Exit(1)


def _wait(submission: "Submission") -> dict[str, Any]:
    """A terminal shows one line that changes. A log gets a line at each change of state, and now and then."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console, pause_s, shown, shown_at = Console(stderr=True), 0.1, (None, None), 0.0
    with Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False) as live:
        while (batch := submission.look())["status"] not in _ENDED:
            phase = batch["status"], batch.get("thinkwatt", {}).get("waiting_for")
            if console.is_terminal:
                live.update(Text(_state(batch)), refresh=True)
            elif phase != shown or (not phase[1] and time.monotonic() - shown_at >= _LINE_EVERY_S):
                shown, shown_at = phase, time.monotonic()
                _say(_state(batch))
            time.sleep(pause_s := min(1.5 * pause_s, _LONGEST_POLL_S))
    return batch


def _state(batch: dict[str, Any]) -> str:
    counts, energy, own = batch["request_counts"], batch.get("energy", {}), batch.get("thinkwatt", {})
    text: str = batch["status"].replace("_", " ").capitalize()
    if counts["total"]:
        text += f": {counts['completed']:,} of {counts['total']:,} answered"
    if counts["failed"]:
        text += f", {counts['failed']:,} failed"
    if joules := energy.get("energy_joules"):
        text += f", {_figure(joules / 3600)} Wh"
    if (share := energy.get("renewable_share")) is not None:
        text += f", {share:.0%} renewable"
    if (grams := energy.get("carbon_g_co2eq")) is not None:
        text += f", {_figure(grams)} g of CO2e"
    if (cost := energy.get("cost")) is not None:
        text += f", costing {_figure(cost)} {energy['currency'] or ''}".rstrip()
    if own.get("waiting_detail"):
        text += f". Waiting: {own['waiting_detail']}"
        if own["waiting_for"] in ("supply", "grid", "dispatcher") and own["start_by"]:
            text += f". Expected start: {_moment(own['start_by'])} at the latest"
    if own.get("warning"):
        text += f". Warning: {own['warning']}"
    return f"{text}."


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _moment(at: float) -> str:
    return datetime.fromtimestamp(at).astimezone().strftime("%a %d %b %H:%M %Z")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
