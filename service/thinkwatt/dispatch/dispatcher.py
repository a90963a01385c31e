"""Turns requests into events.

Each operation is a generator: it yields events, is sent their outcomes once they are applied, and
returns its answer. The service stores the events in between and the simulator does not; nothing else
differs. An operation's `now` is the wall clock, or None when time is the latest `at` seen.
"""

from collections.abc import Generator, Sequence
from itertools import groupby
from math import floor
from typing import TypeVar, cast

from msgspec import Struct

from thinkwatt.dispatch.allowance import Allowance
from thinkwatt.dispatch.events import (
    ClockAdvanced,
    Event,
    HarvestRead,
    TaskAdmitted,
    TaskCancelled,
    TaskReleased,
    TaskSettled,
)
from thinkwatt.dispatch.offers import offer_of, settlement_of
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.dispatch.policies.policy import View
from thinkwatt.dispatch.record import Offer, Record, Report
from thinkwatt.dispatch.settings import Scheduling
from thinkwatt.dispatch.site import Outcome, Site
from thinkwatt.dispatch.times import check_reading_time, request_time
from thinkwatt.energy.readings import Reading, Verdict
from thinkwatt.errors import Refusal
from thinkwatt.routing.catalog import Catalog
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task

T = TypeVar("T")
Steps = Generator[list[Event], list[Outcome], T]

_MOST_LOOKS_PER_LEAP = 256
_MOST_RELEASES_PER_LOOK = 10_000


class Submission(Struct, frozen=True, gc=False):
    id: str
    task: Task
    at: float | None = None


def run(site: Site, steps: Steps[T]) -> T:
    """Carry out an operation with no store."""
    try:
        events = next(steps)
        while True:
            events = steps.send([site.apply(event) for event in events])
    except StopIteration as stop:
        return cast(T, stop.value)


class Dispatcher:
    def __init__(self, site: Site, catalog: Catalog, scheduling: Scheduling) -> None:
        self.site = site
        self.router = Router(catalog, site.learning.corrections)
        self.scheduling = scheduling
        self._policy = POLICIES[scheduling.policy]
        # What the policy's latest look left for arrivals. Losing it in a restart only brings a look forward.
        self._looked_in: int | None = None
        self._allowance = Allowance()

    def offers(self, task: Task) -> tuple[Offer, ...]:
        """For a resolved task: the choice, then, while each is capped, the next cheapest."""
        router, caps = self.router, self.site.settings.max_concurrent
        best = router.choose(task)
        offers = (offer_of(best, task, router, self.scheduling),)
        if best.model not in caps:
            return offers
        others = []
        for option in router.feasible(task):
            if option.model != best.model:
                others.append(offer_of(option, task, router, self.scheduling))
                if option.model not in caps:
                    break
        return (*offers, *others)

    def quote(self, submission: Submission, now: float | None) -> Record:
        """The record that admitting the task would make."""
        at = request_time(submission.at, now, self.site.now)
        task = self.router.resolve(submission.task)
        offers = self.offers(task)
        start_now = offers[0].slack_s == 0.0 or self._would_start(offers[0].slack_s, at)
        event = TaskAdmitted(at, submission.id, task, submission.at, task.task_class or "", offers, start_now)
        return self.site.draft(event, at)

    def _would_start(self, slack_s: float, at: float) -> bool:
        if self._interval(at) == self._looked_in:
            return self._allowance.admits(slack_s)
        allowance, queue = self._planned(at), self.site.tasks.queue
        ahead_j = queue.energy_j if allowance.for_task_j(queue.next_due_at - at) > 0.0 else 0.0
        return allowance.admits(slack_s, ahead_j)

    def admit(self, submissions: Sequence[Submission], now: float | None) -> Steps[list[Record | Refusal]]:
        """Decide tasks in order, with the results that they would have had one by one."""
        site, results = self.site, dict[int, Outcome]()
        pending: dict[int, Event] = {}
        clock, deferring = site.now, False
        for index, each in enumerate(submissions):
            try:
                if record := site.admitted_before(each.id, each.task, each.at):
                    results[index] = record
                    continue
                at = request_time(each.at, now, clock)
                task = self.router.resolve(each.task)
                offers = self.offers(task)
            except Refusal as refusal:
                results[index] = refusal.with_traceback(None)
                continue
            flexible = offers[0].slack_s > 0.0
            replaying_queue = now is None and (deferring or site.tasks.queue.count > 0)
            if (flexible or replaying_queue) and self._interval(at) != self._looked_in:
                if pending:
                    results.update(zip(pending, (yield list(pending.values())), strict=True))
                    pending, deferring = {}, False
                yield from self._reach(at, now)
                if flexible and self._interval(at) != self._looked_in:
                    yield from self._look(at)
            start_now = not flexible or self._allowance.admits(offers[0].slack_s)
            if flexible and start_now:
                self._allowance.spend(offers[0].option.energy_j)
            deferring |= flexible
            pending[index] = TaskAdmitted(
                at, each.id, each.task, each.at, task.task_class or "", offers, start_now
            )
            clock = at
        if pending:
            results.update(zip(pending, (yield list(pending.values())), strict=True))
        return [cast(Record | Refusal, results[index]) for index in range(len(submissions))]

    def settle(self, task_id: str, report: Report, at: float | None, now: float | None) -> Steps[Record]:
        record = self.site.find(task_id)
        if self.site.settled_before(record, report):
            return record
        at = request_time(at, now, self.site.now)
        yield from self._reach(at, now)
        run, modelled = settlement_of(self.site.find(task_id), report, self.router)
        return (yield from self._finish(TaskSettled(at, task_id, report, run, modelled)))

    def cancel(self, task_id: str, now: float | None) -> Steps[Record]:
        self.site.find(task_id)
        return (yield from self._finish(TaskCancelled(request_time(None, now, self.site.now), task_id)))

    def read(self, readings: Sequence[Reading], now: float | None) -> Steps[list[Verdict | Refusal]]:
        """Take readings in order of time, and let the policy act on them."""
        site, results, timely = self.site, dict[int, Verdict | Refusal](), []
        clock = began = site.now
        for index in sorted(range(len(readings)), key=lambda index: readings[index].at):
            try:
                clock = check_reading_time(readings[index], now, clock, began)
                began = clock if began is None else began
                timely.append(index)
            except Refusal as refusal:
                results[index] = refusal.with_traceback(None)
        # In a replay with tasks waiting, the policy must meet each reading at its time, not before.
        stepwise = now is None and site.tasks.queue.count > 0
        for at, indexes in groupby(timely, key=lambda index: readings[index].at if stepwise else None):
            group = {index: readings[index] for index in indexes}
            if at is not None and any(site.ledger.would_accept(each, at) for each in group.values()):
                yield from self._reach(at, now, inclusive=False)
            (verdicts,) = yield [HarvestRead(now, tuple(group.values()))]
            if isinstance(verdicts, Refusal):
                raise verdicts
            results.update(zip(group, cast(list[Verdict | Refusal], verdicts), strict=True))
            if "accepted" in cast(list[Verdict | Refusal], verdicts):
                self._looked_in = None
                if site.tasks.queue.count and site.now is not None:
                    yield from self._look(site.now)
        return [results[index] for index in range(len(readings))]

    def advance(self, at: float, now: float | None) -> Steps[None]:
        """Let time pass to `at`."""
        yield from self._reach(at, now)
        yield [ClockAdvanced(at)]
        if self.site.tasks.queue.count and self._interval(at) != self._looked_in:
            yield from self._look(at)

    def _finish(self, event: TaskSettled | TaskCancelled) -> Steps[Record]:
        (outcome,) = yield [event]
        if isinstance(outcome, Refusal):
            raise outcome
        record = cast(Record, outcome)
        if self.site.tasks.queue.count and record.offer.option.model in self.site.tasks.occupancy:
            yield from self._spend(event.at, hurry=False)
        return record

    def _interval(self, at: float) -> int:
        return floor(at / self.scheduling.release_interval_s + 1e-9)

    def _reach(self, at: float, now: float | None, inclusive: bool = True) -> Steps[None]:
        """In a replay, give the policy the looks that a wall clock would have given it before `at`."""
        site, interval_s = self.site, self.scheduling.release_interval_s
        if now is not None or site.now is None or not site.tasks.queue.count:
            return
        first, last = self._interval(site.now) + 1, self._interval(at)
        stride = 1 + max(last - first, 0) // _MOST_LOOKS_PER_LEAP
        for interval in range(last - (last - first) // stride * stride, last + 1, stride):
            if site.tasks.queue.count and (inclusive or interval * interval_s < at):
                yield from self._look(min(interval * interval_s, at), stride)

    def _planned(self, at: float, stride: int = 1) -> Allowance:
        started_j = sum(model.booked_j for model in self.site.tally.models.values())
        interval_s = stride * self.scheduling.release_interval_s
        return self._allowance.renewed(self._policy(View(self.site, at)), at, interval_s, started_j)

    def _look(self, at: float, stride: int = 1) -> Steps[None]:
        # Set before the first yield, so that requests in flight together do not each take a look.
        self._looked_in = self._interval(at)
        if self.site.now is None or at > self.site.now:
            yield [ClockAdvanced(at)]
        self._allowance = self._planned(at, stride)
        yield from self._spend(at, self._allowance.plan.hurry)

    def _spend(self, at: float, hurry: bool) -> Steps[None]:
        """Release waiting tasks, earliest due first, while any allowance is left."""
        allowance, queue = self._allowance, self.site.tasks.queue
        if allowance.for_task_j(queue.next_due_at - at) <= 0.0:
            return
        releases: list[Event] = []
        full, room = set[str](), dict[str, int]()
        for record in queue.in_order(full):
            allowed_j = allowance.for_task_j((record.due_at or record.start_by) - at)
            if allowed_j <= 0.0 or len(releases) >= _MOST_RELEASES_PER_LOOK:
                break
            faster = self._faster(record, at, room, allowed_j) if hurry else None
            offer = faster or record.offer
            if not self._has_room(record, offer, at, room):
                full.add(offer.option.model)
                continue
            room[offer.option.model] -= 1
            releases.append(TaskReleased(at, record.id, faster))
            allowance.spend(offer.option.energy_j)
        if releases:
            yield releases

    def _has_room(self, record: Record, offer: Offer, at: float, room: dict[str, int]) -> bool:
        if offer.option.model not in room:
            room[offer.option.model] = self.site.room_to_release(record, offer, at)
        return room[offer.option.model] > 0

    def _faster(self, record: Record, at: float, room: dict[str, int], allowed_j: float) -> Offer | None:
        """The fastest offer that has room and that the allowance covers, if it beats the task's own."""
        try:
            task = self.router.resolve(record.task)
        except Refusal:
            return None
        for option in sorted(self.router.feasible(task), key=lambda option: option.tau_slots):
            if option.tau_slots < record.offer.option.tau_slots and option.energy_j <= allowed_j:
                offer = offer_of(option, task, self.router, self.scheduling)
                if self._has_room(record, offer, at, room):
                    return offer
        return None
