"""`thinkwatt serve`"""

import logging
from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Option


class Clock(StrEnum):
    wall = "wall"
    replay = "replay"


def command(
    config: Annotated[
        Path | None, Option(envvar="THINKWATT_CONFIG", help="The site file; without one, the paper's site.")
    ] = None,
    host: Annotated[str, Option(envvar="THINKWATT_HOST")] = "127.0.0.1",
    port: Annotated[
        int, Option(envvar="THINKWATT_PORT", min=0, max=65535, help="0 takes any free port.")
    ] = 8000,
    state: Annotated[
        str | None,
        Option(
            envvar="THINKWATT_STATE",
            help="A folder or redis:// URL. By default ./thinkwatt-state; in a replay, a temporary folder.",
        ),
    ] = None,
    clock: Annotated[
        Clock, Option(envvar="THINKWATT_CLOCK", help="On the replay clock, time is the latest `at` seen.")
    ] = Clock.wall,
    allow_no_keys: Annotated[
        bool,
        Option(
            "--allow-no-keys",
            envvar="THINKWATT_ALLOW_NO_KEYS",
            help="Listen beyond loopback without API keys.",
        ),
    ] = False,
    fsync: Annotated[
        bool, Option("--fsync", envvar="THINKWATT_FSYNC", help="Sync SQLite to disk before every answer.")
    ] = False,
    trust_clock: Annotated[
        bool,
        Option(
            "--trust-clock",
            envvar="THINKWATT_TRUST_CLOCK",
            help="Start although the clock is over a year past the state, or ahead of Redis's.",
        ),
    ] = False,
) -> None:
    """Run the service."""
    import uvloop

    from thinkwatt.api.server import ServeOptions, serve

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("thinkwatt").setLevel(logging.INFO)
    replay = clock is Clock.replay
    with ExitStack() as stack:
        state = state or (stack.enter_context(TemporaryDirectory()) if replay else "thinkwatt-state")
        uvloop.run(serve(ServeOptions(config, host, port, state, replay, allow_no_keys, fsync, trust_clock)))
