"""Sending in real time, open-loop: a slow answer does not thin out the tasks that follow it."""

import asyncio
from collections.abc import Callable
from time import monotonic

from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.workload import Timeline
from thinkwatt_client import AsyncClient, ClientError, Refused, Unreachable
from thinkwatt_loadgen.record import Record
from thinkwatt_loadgen.wire import TIMEOUT_S, Target, Wire

# As many as the client keeps open. A task that has to wait for one counts the wait in its latency.
CONNECTIONS = 32


async def send_on_time(
    target: Target, timeline: Timeline, wire: Wire, record: Record, progress: Callable[[float], object]
) -> None:
    """Latency runs from when a task should have been sent, so a stall shows in every task that it delays."""
    free = asyncio.Semaphore(CONNECTIONS)
    refusals: list[Refused] = []

    async def dispatch(submission: Submission, due: float) -> None:
        record.tasks += 1
        record.task_requests += 1
        record.lags.add(monotonic() - due)
        try:
            await gateway.dispatch(**wire.task(submission, timed=False))
        except Refused as refused:
            record.refusals[refused.code] += 1
        except ClientError as error:
            record.failures[type(error).__name__] += 1
        finally:
            free.release()
        record.latencies.add(monotonic() - due)

    async def report(reading: Reading) -> None:
        try:
            await meter.harvest(wire.reading(reading))
        except Unreachable as error:
            record.failures[f"{type(error).__name__} (reading)"] += 1
        except Refused as refused:
            if refused.status < 500:
                refusals.append(refused)
            else:
                record.failures[f"{refused.code} (reading)"] += 1

    async with (
        AsyncClient(target.url, target.api_key, timeout_s=TIMEOUT_S, retries=0) as gateway,
        AsyncClient(target.url, target.meter_key, timeout_s=TIMEOUT_S) as meter,
        asyncio.TaskGroup() as requests,
    ):
        began = monotonic()
        for item in timeline:
            offset_s = (item.at or 0.0) - timeline.start_s
            await asyncio.sleep(max(began + offset_s - monotonic(), 0.0))
            if refusals:
                break
            if isinstance(item, Submission):
                await free.acquire()
                requests.create_task(dispatch(item, began + offset_s))
            else:
                requests.create_task(report(item))
            progress(offset_s / timeline.horizon_s)
    if refusals:
        raise refusals[0]
