"""All open batches: starting them, and planning them together."""

import asyncio
import logging
import time
from collections import Counter
from contextlib import suppress

from thinkwatt.batches.context import Context
from thinkwatt.batches.job import Job
from thinkwatt.batches.limits import MAX_OPEN_BATCHES
from thinkwatt.batches.records import Batch
from thinkwatt.batches.schedule import plans
from thinkwatt.errors import Refusal, Unavailable

_PLAN_S, _SWEEP_S = 1.0, 60.0

logger = logging.getLogger(__name__)


class Runner:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.jobs: dict[str, Job] = {}
        self._running: set[asyncio.Task[None]] = set()
        self._replan = asyncio.Event()

    def resume(self) -> None:
        for batch in self.context.store.open_batches():
            self._start(batch)

    def submit(self, batch: Batch) -> None:
        if sum(job.batch.owner == batch.owner for job in self.jobs.values()) >= MAX_OPEN_BATCHES:
            detail = f"a key may have {MAX_OPEN_BATCHES:,} unfinished batches; wait for one, or cancel one"
            raise Refusal("rate_limit_exceeded", detail)
        self.context.store.add_batch(batch)
        self._start(batch)

    def inputs_in_use(self) -> set[str]:
        return {job.batch.input_file_id for job in self.jobs.values()}

    async def suspend(self) -> None:
        for job in self.jobs.values():
            job.suspend()
        await asyncio.gather(*self._running)

    async def plan(self) -> None:
        while True:
            self._replan.clear()
            self._plan(time.time())
            with suppress(TimeoutError):
                async with asyncio.timeout(_PLAN_S):
                    await self._replan.wait()

    async def sweep(self) -> None:
        while True:
            try:
                self.context.files.sweep(time.time(), self.inputs_in_use())
            except (Unavailable, OSError) as error:
                logger.warning("expired files could not be removed: %s", error)
            await asyncio.sleep(_SWEEP_S)

    def _plan(self, now: float) -> None:
        """Batches that cannot wait take each model's lanes in order of deadline, but each gets one."""
        context = self.context
        context.resize_slots()
        jobs = sorted(
            (job for job in self.jobs.values() if job.working), key=lambda job: job.batch.expires_at
        )
        planned, taken = plans((job.need() for job in jobs), now), Counter[str]()
        for job in jobs:
            lanes, models = 0, job.work.total_s
            job.feeder.concurrency = context.concurrency(models)
            if job.follow(planned[job.batch.id], now):
                lanes = max(min([job.lines_left, *(context.lanes(each) - taken[each] for each in models)]), 1)
                taken.update(dict.fromkeys(models, lanes))
            job.feeder.lanes = lanes
            job.feeder.wake.set()
            job.planned.set()

    def _start(self, batch: Batch) -> None:
        job = self.jobs[batch.id] = Job(self.context, batch)
        running = asyncio.create_task(self._run(job))
        self._running.add(running)
        running.add_done_callback(self._running.discard)

    async def _run(self, job: Job) -> None:
        try:
            await job.run(self._replan)
        except Exception:
            logger.exception("%s has stopped, and resumes when this process is started again", job.batch.id)
            job.suspend()
        else:
            del self.jobs[job.batch.id]
