"""`thinkwatt demo`: a service, a replay against it, and a summary."""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from thinkwatt.cli import output
from thinkwatt.errors import InputError, Unavailable

if TYPE_CHECKING:
    from thinkwatt.lab.plant.comparison import PlantComparison
    from thinkwatt.lab.plant.plant import PlantResult

_START_S = 120.0
_STOP_S = 15.0
# The paper reads the harvest every second, which would take some forty times the requests.
_REPORT_S = 50
_LIVE_S = 366 * 86_400


def command(
    keep: Annotated[
        bool, Option("--keep", help="Then keep the service up, under live load, until interrupted.")
    ] = False,
    seed: Annotated[int, Option(help="The same seed gives the same workload.")] = 0,
    gpus: Annotated[
        bool, Option("--gpus", help="Instead, simulate four H100s for a day of sun, beside a plain balancer.")
    ] = False,
) -> None:
    """Start a temporary service, replay the paper's workload against it, and print what happened."""
    if gpus:
        if keep:
            raise InputError("--gpus starts no service, so there is none to --keep")
        _simulate_gpus(seed)
        return
    from thinkwatt.lab.workload import Workload
    from thinkwatt_loadgen import Target, replay

    workload = Workload(seed=seed, report_s=_REPORT_S)
    # `kill` or a closed terminal would leave the folder behind, and a background job ignores SIGINT.
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.default_int_handler)
    with _service() as url:
        print(f"Replaying the paper's workload. Status page: {url}/\n", flush=True)
        with output.progress("Replaying") as done:
            outcome = replay(Target(url), workload, progress=done)
        output.show(outcome.summary())
        if outcome.interrupted:
            raise Exit(130)
        if not keep:
            print("\nThe service is stopping. To look at its status page, run `thinkwatt demo --keep`.")
            return
        print(
            f"\nLive load until Ctrl-C. Status page: {url}/  API: {url}/docs  Metrics: {url}/metrics",
            flush=True,
        )
        began = time.monotonic()

        def at_real_speed(share: float) -> None:
            time.sleep(max(began + share * _LIVE_S - time.monotonic(), 0.0))

        with suppress(KeyboardInterrupt):
            replay(Target(url), Workload(horizon_s=_LIVE_S, seed=seed ^ 1), progress=at_real_speed)


def _simulate_gpus(seed: int) -> None:
    """The two ways take the same time, and a process each halves the wait."""
    with ProcessPoolExecutor(1) as pool:
        later = pool.submit(_switched_off, seed)
        with output.progress("Simulating a day") as done:
            deferred = _beside_the_balancer(seed, False, done)
        results, bounds_j = later.result()
    both = replace(deferred, results=deferred.results | results, bounds_j=deferred.bounds_j | bounds_j)
    note = (
        "Tasks that may not wait are due in 400 s. `thinkwatt simulate --plant` does this for your own site."
    )
    output.show(both.summary([note]))


def _switched_off(seed: int) -> tuple[dict[str, "PlantResult"], dict[str, float]]:
    comparison = _beside_the_balancer(seed, True)
    return comparison.results, comparison.bounds_j


def _beside_the_balancer(
    seed: int, switching: bool, progress: Callable[[float], object] = lambda share: None
) -> "PlantComparison":
    from thinkwatt.lab.plant.comparison import BALANCER, DEFERRED, SWITCHED_OFF, compare_ways, ways_for
    from thinkwatt.lab.plant.example import example_plant, example_site, example_workload
    from thinkwatt.lab.workload import Timeline

    # Coarser steps than a real site's keep the wait short.
    file = example_site(slot_s=10, release_interval_s=30)
    wanted = (BALANCER, SWITCHED_OFF if switching else DEFERRED)
    ways = [way for way in ways_for(file, deferrable=True) if way.name in wanted]
    return compare_ways(
        example_plant(), file, Timeline(file, example_workload(seed)), ways, progress=progress
    )


@contextmanager
def _service() -> Iterator[str]:
    """The paper's site, whatever the THINKWATT_ variables say of a real one."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("THINKWATT_")}
    with TemporaryDirectory(prefix="thinkwatt-demo-") as folder, Path(folder, "log").open("wb") as log:
        arguments = ["serve", "--host", "127.0.0.1", "--port", "0", "--clock", "replay"]
        process = subprocess.Popen(
            [sys.executable, "-m", __name__, *arguments, "--state", str(Path(folder, "state"))],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            # Ctrl-C must reach only this process, which still has the summary to fetch.
            start_new_session=True,
        )
        try:
            yield _address(process, Path(log.name))
        finally:
            try:
                process.communicate(timeout=_STOP_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _address(process: subprocess.Popen[bytes], log: Path) -> str:
    give_up_at = time.monotonic() + _START_S
    while process.poll() is None and time.monotonic() < give_up_at:
        if found := re.search(r"serving on (http://[\d.:]+),", log.read_text(errors="replace")):
            return found[1]
        time.sleep(0.05)
    raise Unavailable(f"the demo's service did not start:\n{log.read_text(errors='replace')}")


def _stop_with_parent() -> None:
    """Standard input closes when the demo ends, even if it is killed."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    from thinkwatt.cli.main import main

    Thread(target=_stop_with_parent, daemon=True).start()
    main()
