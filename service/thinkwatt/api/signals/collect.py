"""Following the signals of the site file."""

import asyncio
import logging
import time
from contextlib import suppress

from thinkwatt.api.runtime import Runtime
from thinkwatt.api.telemetry.failures import Failure, Failures
from thinkwatt.config.signals import SignalTable
from thinkwatt.dispatch.events import GridRead
from thinkwatt.energy.signals import DAY_S, Curve, Point
from thinkwatt.errors import Refusal, Unavailable

_LOOK_S = 0.5
_FIRST_RETRY_S = 30.0
_TARIFF_AHEAD_S = 8 * DAY_S

logger = logging.getLogger(__name__)


async def collect_signals(runtime: Runtime) -> None:
    """Runs until it is cancelled. A reload restarts only the signals whose tables it changed."""
    if runtime.replay_clock:
        if runtime.file.signals:
            logger.info("signals are not collected on the replay clock; post them to /v1/grid")
        return
    counts, running = runtime.traffic.collection_failures, dict[SignalTable, asyncio.Task[None]]()
    async with asyncio.TaskGroup() as group:
        while True:
            wanted = set(runtime.file.signals)
            for table in running.keys() - wanted:
                running.pop(table).cancel()
                counts.pop(_name(table), None)
            for table in wanted - running.keys():
                failures = Failures(_name(table))
                counts[_name(table)] = failures.counts
                running[table] = group.create_task(_follow(runtime, table, failures))
            await asyncio.sleep(_LOOK_S)


async def _follow(runtime: Runtime, table: SignalTable, failures: Failures) -> None:
    """After a failure it tries again soon, then ever later, and never sooner than the service asks."""
    from thinkwatt.api.signals.fetcher import Fetcher, RateLimited

    fetcher, retry_s = Fetcher(table), _FIRST_RETRY_S
    while True:
        pause_s = min(retry_s, table.interval_s)
        try:
            now = time.time()
            points = await (asyncio.to_thread(_tariff, table, now) if table.tariff else fetcher.fetch(now))
            with suppress(Unavailable):
                await _submit(runtime, table, points)
                if skipped := fetcher.skipped:
                    failures.add(Failure("bad_value", f"{len(skipped)} of its rows are gaps: {skipped[0]}"))
                else:
                    failures.recovered()
                pause_s, retry_s = table.interval_s, _FIRST_RETRY_S / 2
        except RateLimited as limit:
            failures.add(limit)
            pause_s = max(limit.wait_s, 1.0) if limit.wait_s else max(retry_s, table.interval_s)
        except Failure as failure:
            failures.add(failure)
        except Refusal as refusal:
            failures.add(Failure("refused", refusal.detail))
        except Exception as error:
            # Its text could quote a credential.
            failures.add(Failure("internal_error", type(error).__name__))
        retry_s = min(2.0 * retry_s, 3600.0)
        await asyncio.sleep(pause_s)


async def _submit(runtime: Runtime, table: SignalTable, points: list[Point]) -> None:
    """Only what is new goes into the log."""
    await runtime.refresh()
    grid = runtime.site.grid
    known = grid.curves.get(table.signal)
    event = GridRead(table.signal, (known or Curve()).news(points), table.basis or "average", table.currency)
    if grid.after(event) != known:
        await runtime.journal.run(runtime.dispatcher.read_grid(event))


def _tariff(table: SignalTable, now: float) -> list[Point]:
    midnight_s = now // DAY_S * DAY_S
    return table.tariff_points(midnight_s - 3 * DAY_S, midnight_s + _TARIFF_AHEAD_S)


def _name(table: SignalTable) -> str:
    return f"grid:{table.signal}"
