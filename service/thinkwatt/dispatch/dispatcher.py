"""Turns requests into events.

Each operation is a generator of `Steps`. Its `now` is the wall clock, or None in a replay, where time is
the latest `at` seen.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import cast

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.dispatch.events import (
    ClockAdvanced,
    Event,
    GridRead,
    HarvestRead,
    ServerChanged,
    TaskAdmitted,
    TaskCancelled,
    TaskSettled,
)
from thinkwatt.dispatch.offers import offer_of
from thinkwatt.dispatch.record import Offer, Record, Report
from thinkwatt.dispatch.scheduler import Scheduler
from thinkwatt.dispatch.settings import Scheduling
from thinkwatt.dispatch.settling import check_names, settlement
from thinkwatt.dispatch.site import Outcome, Site
from thinkwatt.dispatch.steps import Steps, record_from, run
from thinkwatt.dispatch.times import check_reading_time, request_time
from thinkwatt.energy.readings import Reading, Verdict
from thinkwatt.energy.signals import SIGNAL_OF
from thinkwatt.errors import Refusal
from thinkwatt.routing.catalog import Catalog
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task

__all__ = ["Dispatcher", "Steps", "Submission", "run"]


class Submission(Struct, frozen=True, gc=False):
    id: str
    task: Task
    at: float | None = None


class Dispatcher:
    def __init__(self, site: Site, catalog: Catalog, scheduling: Scheduling) -> None:
        self.site = site
        self.router = Router(catalog, site.learning.corrections)
        self.scheduling = scheduling
        self._scheduler = Scheduler(site, self.router, scheduling)

    def offers(self, task: Task) -> tuple[Offer, ...]:
        """For a resolved task, cheapest first: every model that placement might prefer.

        That is each model up to the first that always has room, and any with servers, where a task that
        joins a batch adds less than its share.
        """
        router, limited = self.router, self.site.urgent_loads
        if self.site.fleet.pools:
            options = router.feasible(task) or [router.choose(task)]
        elif (best := router.choose(task)).model in limited:
            options = [best, *(each for each in router.feasible(task) if each.model != best.model)]
        else:
            return (offer_of(best, task, router, self.scheduling),)
        offers, has_room = [], False
        for option in options:
            if not has_room or option.model in self.site.fleet.pools:
                offers.append(offer_of(option, task, router, self.scheduling))
            has_room = has_room or option.model not in limited
        return tuple(offers)

    def quote(self, submission: Submission, now: float | None) -> Record:
        """The record that admitting the task would make."""
        at = request_time(submission.at, now, self.site.now)
        task = self.router.resolve(submission.task)
        offers = self.offers(task)
        start_now = offers[0].is_urgent or self._scheduler.would_start(offers[0], at)
        return self.site.draft(_admission(submission, at, task, offers, start_now), at)

    def admit(self, submissions: Sequence[Submission], now: float | None) -> Steps[list[Record | Refusal]]:
        """Decide tasks in order, with the results that they would have had one by one."""
        site, scheduler, results = self.site, self._scheduler, dict[int, Outcome]()
        pending: dict[int, Event] = {}
        clock, may_queue = site.now, False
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
            can_wait = not offers[0].is_urgent
            # A replay has no ticking clock, so there any arrival runs the passes that have fallen due.
            if (can_wait or (now is None and (may_queue or scheduler.has_work))) and scheduler.is_due(at):
                if pending:
                    results.update(zip(pending, (yield list(pending.values())), strict=True))
                    pending, may_queue = {}, False
                yield from scheduler.catch_up(at, now)
                if can_wait and scheduler.is_due(at):
                    yield from scheduler.run_pass(at)
            pending[index] = _admission(each, at, task, offers, not can_wait or scheduler.admit(offers[0]))
            clock, may_queue = at, may_queue or can_wait
        if pending:
            results.update(zip(pending, (yield list(pending.values())), strict=True))
        return [cast(Record | Refusal, results[index]) for index in range(len(submissions))]

    def settle(self, task_id: str, report: Report, at: float | None, now: float | None) -> Steps[Record]:
        record, fleet = self.site.find(task_id), self.site.fleet
        if report.server in fleet.servers and report.model is None:
            report = replace(report, model=fleet.servers[report.server].settings.model)
        if self.site.settled_before(record, report):
            return record
        check_names(report, self.router, None if report.server is None else fleet.find(report.server))
        at = request_time(at, now, self.site.now)
        yield from self._scheduler.catch_up(at, now)
        record = self.site.find(task_id)
        server = self.site.fleet.server_that_ran(record, report)
        return (
            yield from self._finish(
                settlement(record, report, self.router, server, at, self.site.ledger.load_factor)
            )
        )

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
        stepwise = now is None and self._scheduler.has_work
        for at, indexes in groupby(timely, key=lambda index: readings[index].at if stepwise else None):
            group = {index: readings[index] for index in indexes}
            if at is not None and any(site.ledger.would_accept(each, at) for each in group.values()):
                yield from self._scheduler.catch_up(at, now, inclusive=False)
            (verdicts,) = yield [HarvestRead(now, tuple(group.values()))]
            if isinstance(verdicts, Refusal):
                raise verdicts
            assert isinstance(verdicts, list)
            results.update(zip(group, verdicts, strict=True))
            if "accepted" in verdicts:
                yield from self._scheduler.reconsider()
        return [results[index] for index in range(len(readings))]

    def read_grid(self, event: GridRead) -> Steps[None]:
        """Take points of a signal, and let a site that schedules by it act on them."""
        (outcome,) = yield [event]
        if isinstance(outcome, Refusal):
            raise outcome
        if SIGNAL_OF.get(self.site.settings.minimize) == event.signal:
            yield from self._scheduler.reconsider()

    def advance(self, at: float, now: float | None) -> Steps[None]:
        """Let time pass to `at`."""
        yield from self._scheduler.catch_up(at, now)
        yield [ClockAdvanced(at)]
        if self._scheduler.has_work and self._scheduler.is_due(at):
            yield from self._scheduler.run_pass(at)

    def change_server(self, change: ServerChanged) -> Steps[None]:
        """Take the operator's or the health check's word on a server."""
        self.site.fleet.find(change.name)
        (outcome,) = yield [change]
        if isinstance(outcome, Refusal):
            raise outcome
        if change.up is not None or change.healthy is not None:
            yield from self._scheduler.reconsider()

    def _finish(self, event: TaskSettled | TaskCancelled) -> Steps[Record]:
        record = yield from record_from(event)
        yield from self._scheduler.refill(record, event.at)
        return record


def _admission(
    asked: Submission, at: float, resolved: Task, offers: tuple[Offer, ...], start_now: bool
) -> TaskAdmitted:
    return TaskAdmitted(
        at=at,
        id=asked.id,
        task=asked.task,
        asked_at=asked.at,
        task_class=resolved.task_class or "",
        offers=offers,
        start_now=start_now,
    )
