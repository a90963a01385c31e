"""Sending on the replay clock: one request at a time, in the timeline's order."""

import time
from collections.abc import Callable
from typing import cast

from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import InputError
from thinkwatt.lab.simulator import batches
from thinkwatt.lab.workload import Timeline
from thinkwatt_client import Client, Refused
from thinkwatt_loadgen.record import Record
from thinkwatt_loadgen.wire import Wire

_BATCH = 500


def send_in_order(
    gateway: Client,
    meter: Client,
    timeline: Timeline,
    wire: Wire,
    record: Record,
    progress: Callable[[float], object],
) -> None:
    """The tasks between two readings go in one batch, which the service decides as it would one by one."""
    for batch in batches(timeline, _BATCH):
        if isinstance(batch[0], Submission):
            tasks = [wire.task(each, timed=True) for each in cast(list[Submission], batch)]
            sent_at = time.perf_counter()
            results = gateway.dispatch_batch(tasks)
            record.latencies.add(time.perf_counter() - sent_at)
            record.tasks += len(tasks)
            record.task_requests += 1
            record.refusals.update(each.code for each in results if isinstance(each, Refused))
        else:
            for result in meter.harvest(map(wire.reading, cast(list[Reading], batch)))["results"]:
                if isinstance(result, dict):
                    raise InputError(f"the service refuses this supply: {result['detail']}")
        progress(((batch[-1].at or 0.0) - timeline.start_s) / timeline.horizon_s)
