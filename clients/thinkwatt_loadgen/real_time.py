"""Sending in real time, open-loop: a slow answer does not thin out the tasks that follow it."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from queue import LifoQueue
from threading import Lock

from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.workload import Timeline
from thinkwatt_client import Client, ClientError, Refused
from thinkwatt_loadgen.record import Record
from thinkwatt_loadgen.wire import TIMEOUT_S, Target, Wire

# A task that has to wait for a connection counts the wait in its latency.
CONNECTIONS = 16


@dataclass(frozen=True, slots=True)
class _Sender:
    """`idle` has a client for each connection, as httpx's pool slows with every one that it holds."""

    meter: Client
    wire: Wire
    record: Record
    idle: LifoQueue[Client] = field(default_factory=LifoQueue)
    lock: Lock = field(default_factory=Lock)

    def dispatch(self, client: Client, submission: Submission, due: float) -> None:
        sent, error = time.monotonic(), None
        try:
            client.dispatch(**self.wire.task(submission, timed=False))
        except ClientError as caught:
            error = caught
        finally:
            answered = time.monotonic()
            self.idle.put(client)
        with self.lock:
            self.record.tasks += 1
            self.record.task_requests += 1
            self.record.lags.add(sent - due)
            self.record.latencies.add(answered - due)
            if isinstance(error, Refused):
                self.record.refusals[error.code] += 1
            elif error:
                self.record.failures[type(error).__name__] += 1

    def report(self, reading: Reading) -> None:
        try:
            self.meter.harvest(self.wire.reading(reading))
        except ClientError as error:
            if isinstance(error, Refused) and error.status < 429:
                raise
            with self.lock:
                self.record.failures[f"{type(error).__name__} (reading)"] += 1


def send_on_time(
    target: Target,
    meter: Client,
    timeline: Timeline,
    wire: Wire,
    record: Record,
    progress: Callable[[float], object],
) -> None:
    """Latency runs from when a task should have been sent, so a stall shows in every task that it delays."""
    sender, pending = _Sender(meter, wire, record), deque[Future[None]]()
    with ExitStack() as stack:
        for _ in range(CONNECTIONS):
            sender.idle.put(
                stack.enter_context(Client(target.url, target.api_key, timeout_s=TIMEOUT_S, retries=0))
            )
        tasks, readings = ThreadPoolExecutor(CONNECTIONS), ThreadPoolExecutor(1)
        for pool in (tasks, readings):
            stack.callback(pool.shutdown, cancel_futures=True)
        record.began = began = time.monotonic()
        for item in timeline:
            offset_s = (item.at or 0.0) - timeline.start_s
            time.sleep(max(began + offset_s - time.monotonic(), 0.0))
            if isinstance(item, Submission):
                pending.append(tasks.submit(sender.dispatch, sender.idle.get(), item, began + offset_s))
            else:
                pending.append(readings.submit(sender.report, item))
            while pending and pending[0].done():
                pending.popleft().result()
            progress(offset_s / timeline.horizon_s)
        for each in pending:
            each.result()
