"""One batch, from its validation to its files."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from thinkwatt.batches.catalog import Catalog
from thinkwatt.batches.context import Context
from thinkwatt.batches.feeder import Feeder
from thinkwatt.batches.records import Batch, Energy, File, Line, Result, Status, new_id
from thinkwatt.batches.schedule import SAFETY, Need, Plan, Work, margin_s, pace
from thinkwatt.batches.sender import Outcome, Sender, failure
from thinkwatt.batches.site import Ticket
from thinkwatt.batches.slots import Slots
from thinkwatt.batches.store import persist
from thinkwatt.batches.supply import Mark
from thinkwatt.batches.validation import Validation
from thinkwatt_client import Refused, Report

# How long the lines in flight may still run once a batch is cancelled, or the process is told to stop.
GRACE_S = 5.0
# A batch waits this share of its window for a dispatcher that is down, if it can spare the time.
_OUTAGE_SHARE = 0.1
# A waiting task's own latest start lies this far behind its batch's, so the batch's plan decides.
_BACKSTOP_S = 60.0

logger = logging.getLogger(__name__)


class Job:
    """`run` does it all. While its lines run, the runner plans for it through `need` and `follow`."""

    def __init__(self, context: Context, batch: Batch) -> None:
        self._context, self.batch = context, batch
        self.feeder = Feeder(context, batch, self._refused)
        self.sender = Sender(context, batch)
        self.work, self.plan = Work(), Plan()
        self.running: set[asyncio.Task[None]] = set()
        self.planned = asyncio.Event()
        self._settling: set[asyncio.Task[None]] = set()
        self._stop = asyncio.Event()
        self._suspended = False
        batch.totals = context.store.totals(batch.serial)

    @property
    def lines_left(self) -> int:
        return self.batch.total - self.batch.totals.completed - self.batch.totals.failed

    @property
    def working(self) -> bool:
        return self.batch.status == "in_progress" and not self._stop.is_set()

    def cancel(self) -> None:
        self._move("cancelling")
        self._stop.set()

    def suspend(self) -> None:
        """Stop, and leave the batch for the next process."""
        self._suspended = True
        self._stop.set()

    def need(self) -> Need:
        scale = pace(self.batch)
        return Need(self.batch, scale * self.work.spread_s(self._context.lanes), scale * self.work.longest_s)

    def follow(self, plan: Plan, now: float) -> bool:
        """Returns whether the batch is to run now without waiting for releases."""
        batch, self.plan = self.batch, plan
        # Once due, it runs until it is well ahead, and so does not withdraw its tasks at every step.
        self.feeder.due = plan.start_by - now <= (margin_s(batch) if self.feeder.due else 0.0)
        line_s = SAFETY * max(pace(batch), 1.0) * self.work.longest_s
        self.feeder.due_at = min(max(plan.start_by, now) + line_s + _BACKSTOP_S, batch.expires_at)
        if now >= batch.expires_at:
            self._stop.set()
        self.feeder.buying = self._is_worth_buying(now)
        return self.feeder.due or self.feeder.buying or now >= self.unaided_at(now)

    def unaided_at(self, now: float) -> float:
        if (down_since := self._context.site.down_since) is None:
            return float("inf")
        return now - (time.monotonic() - down_since) + _OUTAGE_SHARE * self.batch.window_s

    async def run(self, replan: asyncio.Event) -> None:
        batch = self.batch
        if batch.status == "validating":
            await self._validate()
        if self.working and self.lines_left and time.time() < batch.expires_at:
            self.work = Work(self._context.store.work_left(batch.serial))
            self.planned.clear()
            replan.set()
            await self._run_lines()
        if not self._suspended and batch.status != "failed":
            await self._end()

    def _is_worth_buying(self, now: float) -> bool:
        """The site plans only for the lines that it holds, and would start a large batch too late and slowly.

        So such a batch runs whenever the better hours cannot take it, with the work that is due before it.
        """
        hours, feeder = self._context.site.hours, self.feeder
        if hours is None or not (feeder.buying or self.lines_left > feeder.turn):
            return False
        better_s = hours.better_s(now, self.batch.expires_at - margin_s(self.batch))
        return better_s < SAFETY * (self.plan.earliest_end - now)

    async def _validate(self) -> None:
        batch, validation = self.batch, Validation(self._context, self.batch)
        faults = await validation.run(lambda: self._stop.is_set() or time.time() >= batch.expires_at)
        if faults:
            await persist(lambda: self._context.store.drop_lines(batch.serial))
            await persist(lambda: self._move_on("failed", errors=faults))
        elif faults is not None:
            found = {"total": validation.total, "model": validation.model, "codec": validation.codec}
            await persist(lambda: self._move_on("in_progress", **found))

    async def _run_lines(self) -> None:
        await self.planned.wait()
        try:
            async with asyncio.TaskGroup() as group:
                loops = [group.create_task(self.feeder.run()), group.create_task(self._start_lines())]
                await self._stop.wait()
                for loop in loops:
                    loop.cancel()
        finally:
            self.feeder.withdraw_waiting()
            self.feeder.withdraw_ready()
        if self.running:
            grace_s = min(GRACE_S, max(self.batch.expires_at - time.time(), 0.0))
            for line in (await asyncio.wait(self.running, timeout=grace_s))[1]:
                line.cancel()
            await asyncio.gather(*self.running, return_exceptions=True)
        await asyncio.gather(*self._settling)

    async def _start_lines(self) -> None:
        feeder = self.feeder
        while True:
            ticket = await feeder.ready.get()
            feeder.started += 1
            slots = self._context.slots(ticket.decision.model if ticket.decision else ticket.line.model)
            try:
                await slots.acquire(self.batch.id, self.feeder.due)
            except asyncio.CancelledError:
                self._context.books.abandon(ticket.id)
                raise
            _keep(self.running, self._run_line(ticket, slots))
            feeder.wake.set()

    async def _run_line(self, ticket: Ticket, slots: Slots) -> None:
        """The slot is held until the answer is stored, so a crash repeats at most one line a slot."""
        context, mark = self._context, self._context.site.supply.mark
        waited_s = time.monotonic() - ticket.released_at if ticket.released_at else 0.0
        try:
            outcome = await self._send(ticket)
            if outcome.result is None:
                self.feeder.take_back(ticket.line, outcome.pause_s, failed=outcome.report is not None)
            else:
                await self._finish(ticket.line, outcome.result, ticket.id, outcome.report)
            _keep(self._settling, self._settle(ticket, outcome, mark, waited_s))
        except asyncio.CancelledError:
            context.books.abandon(ticket.id)
            raise
        finally:
            slots.release(self.batch.id)

    async def _send(self, ticket: Ticket) -> Outcome:
        try:
            return await self.sender.send(ticket)
        except Exception:
            logger.exception("line %d of %s could not be sent", ticket.line.number, self.batch.id)
            return Outcome(failure("internal_error", "the line could not be sent; see the server's log"))

    def _refused(self, line: Line, refusal: Refused) -> None:
        _keep(self.running, self._finish(line, failure(refusal.code, refusal.detail), "", None))

    async def _finish(self, line: Line, result: Result, task_id: str, report: Report | None) -> None:
        store = self._context.store
        await persist(lambda: store.finish_line(self.batch.serial, line.number, result, task_id, report))
        self.batch.totals.add_result(line, result)
        self._context.counters.lines["completed" if result.succeeded else "failed"] += 1
        self.work.remove(line)
        if not self.lines_left:
            self._stop.set()

    async def _settle(self, ticket: Ticket, outcome: Outcome, mark: Mark, waited_s: float) -> None:
        books, supply = self._context.books, self._context.site.supply
        settled = await books.end(ticket.id, outcome.report)
        self.feeder.started -= 1
        self.feeder.wake.set()
        if settled:
            if outcome.result and outcome.report:
                settled = _with_wait(settled, outcome.report, waited_s, self._context.site.catalog)
            settled = replace(settled, renewable_share=await supply.mean_since(mark))
            books.close(ticket.id, settled)
        if energy := settled or (outcome.result.energy if outcome.result else None):
            self.batch.totals.add_energy(energy)
            self._context.counters.add_energy(energy)

    async def _end(self) -> None:
        batch, context = self.batch, self._context
        with suppress(TimeoutError):
            await asyncio.wait_for(context.books.caught_up.wait(), GRACE_S)
        await persist(context.books.flush)
        if not batch.total:
            # Its validation was cut short.
            await persist(lambda: context.store.drop_lines(batch.serial))
        await persist(lambda: self._move_on("finalizing", sealed=True))
        status: Status = "expired" if self.lines_left or not batch.total else "completed"
        if batch.status == "cancelling":
            status = "cancelled"
        unfinished, totals = self.lines_left, context.store.totals(batch.serial)
        totals.failed = batch.total - totals.completed
        ended = replace(batch, status=status)
        output, errors = await self._file(ended, of_errors=False), await self._file(ended, of_errors=True)
        ids = {"output_file_id": output and output.id, "error_file_id": errors and errors.id}
        await persist(lambda: self._move(status, list(filter(None, (output, errors))), totals=totals, **ids))
        if unfinished:
            context.counters.lines[status] += unfinished

    async def _file(self, batch: Batch, of_errors: bool) -> File | None:
        size = 0
        async for chunk in self._context.files.output(batch, of_errors):
            size += len(chunk)
        if not size:
            return None
        name, now = f"{batch.id}_{'error' if of_errors else 'output'}.jsonl", int(time.time())
        expires_at = now + batch.keep_s
        return File(
            new_id("file-"), batch.owner, name, "batch_output", size, now, expires_at, batch.serial, of_errors
        )

    def _move_on(self, status: Status, **changes: Any) -> None:
        """A cancellation that came meanwhile stands."""
        self._move("cancelling" if self.batch.status == "cancelling" else status, **changes)

    def _move(self, status: Status, outputs: list[File] | None = None, **changes: Any) -> None:
        """Nothing changes unless the disk takes it."""
        changes |= {"status": status, "times": {status: int(time.time())} | self.batch.times}
        self._context.store.save_batch(replace(self.batch, **changes), outputs or ())
        for name, value in changes.items():
            setattr(self.batch, name, value)


def _with_wait(energy: Energy, report: Report, waited_s: float, catalog: Catalog) -> Energy:
    """Add the share of its server's power that fell to a line while it was released, but had no slot.

    The site divides that power among all released tasks, and charges each only for its run.
    """
    duration_s, prompt_tokens = report.get("duration_s"), report.get("prompt_tokens") or 0
    if not (report.get("server") and duration_s and energy.joules and energy.method == "modelled"):
        return energy
    read_tokens = prompt_tokens - (report.get("cached_tokens") or 0)
    tokens_j = catalog.joules(report.get("model") or "", report["tokens"], read_tokens) or 0.0
    return energy.times(1.0 + max(1.0 - tokens_j / energy.joules, 0.0) * waited_s / duration_s)


def _keep(tasks: set[asyncio.Task[None]], work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    tasks.add(task)
    task.add_done_callback(tasks.discard)
