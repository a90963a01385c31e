"""One site as a state machine. The service, its replicas and the simulator all call `Site.apply`."""

from collections.abc import Iterable
from copy import deepcopy
from math import ceil, inf

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.dispatch.events import (
    ClockAdvanced,
    Configured,
    Event,
    HarvestRead,
    TaskAdmitted,
    TaskCancelled,
    TaskReleased,
    TaskSettled,
)
from thinkwatt.dispatch.learning import Learning, Lessons
from thinkwatt.dispatch.placement import place, rescheduled
from thinkwatt.dispatch.record import Offer, Reason, Record, Report
from thinkwatt.dispatch.settings import SiteSettings
from thinkwatt.dispatch.tally import Tally, count
from thinkwatt.dispatch.tasks import Tasks
from thinkwatt.energy.ledger import Ledger, LedgerState
from thinkwatt.energy.load import Booking
from thinkwatt.energy.readings import Verdict
from thinkwatt.errors import Refusal
from thinkwatt.routing.task import Task

Outcome = Record | Refusal | list[Verdict | Refusal] | None

_EXPIRY_GRID_S = 10.0


class SiteState(Struct):
    """All of a site but its task records."""

    settings: SiteSettings
    now: float | None
    ledger: LedgerState
    tally: Tally
    lessons: Lessons


class Site:
    """`now` is the latest time of any event, so it never goes back; it is None before the first."""

    def __init__(self, state: SiteState | None = None, records: Iterable[Record] = ()) -> None:
        if state is None:
            settings = SiteSettings()
            state = SiteState(settings, None, Ledger.new(settings.ledger).state(), Tally(), Lessons())
        self.settings, self.now, self.tally = state.settings, state.now, state.tally
        self.ledger = Ledger(state.ledger)
        self.learning = Learning(state.lessons, state.settings)
        self._index(records)

    def snapshot(self) -> tuple[SiteState, list[Record]]:
        """The arguments that rebuild this site. Later events do not change them."""
        lessons = deepcopy(self.learning.lessons)
        state = SiteState(self.settings, self.now, self.ledger.state(), deepcopy(self.tally), lessons)
        return state, list(self.tasks.records.values())

    def apply(self, event: Event) -> Outcome:
        """A task's event gives its record, a harvest gives verdicts, and either may give a refusal."""
        try:
            match event:
                case TaskAdmitted():
                    return self._admit(event, self._advance(event.at))
                case TaskSettled():
                    return self._settle(event, self._advance(event.at))
                case TaskReleased():
                    return self._release_early(event, self._advance(event.at))
                case TaskCancelled():
                    return self._cancel(event, self._advance(event.at))
                case HarvestRead():
                    return self._read(event)
                case ClockAdvanced():
                    self._advance(event.at)
                case Configured():
                    self._configure(event.settings)
        except Refusal as refusal:
            return refusal.with_traceback(None)
        return None

    def find(self, task_id: str) -> Record:
        record = self.tasks.records.get(task_id)
        if record is None:
            kept = (
                f"the site remembers open tasks and the latest {self.settings.retained_tasks} finished ones"
            )
            raise Refusal("unknown_task", f"there is no task {task_id!r}; {kept}")
        return record

    def admitted_before(self, task_id: str, task: Task, asked_at: float | None) -> Record | None:
        record = self.tasks.records.get(task_id)
        if record is not None and (record.task != task or record.asked_at != asked_at):
            raise Refusal("id_conflict", f"id: {task_id!r} already names a task with another body")
        return record

    def settled_before(self, record: Record, report: Report) -> bool:
        if record.state == "cancelled" or record.report not in (None, report):
            raise Refusal("already_finished", f"task {record.id!r} was already {record.state} otherwise")
        return record.report is not None

    def _index(self, records: Iterable[Record]) -> None:
        settings = self.settings
        self.tasks = Tasks(records, settings.max_concurrent, settings.retained_tasks, self.now or 0.0)

    def _configure(self, settings: SiteSettings) -> None:
        old, self.settings = self.settings, settings
        if self.ledger.settled_until is None:
            self.ledger = Ledger.new(settings.ledger)
        else:
            self.ledger.configure(replace(settings.ledger, slot_s=self.ledger.settings.slot_s))
        self.learning.configure(settings)
        if (old.max_concurrent, old.retained_tasks) != (settings.max_concurrent, settings.retained_tasks):
            self._reindex(old.max_concurrent)

    def _reindex(self, old_caps: dict[str, int]) -> None:
        """Tasks that wait for a model with a new or lower cap start earlier, if that makes them fit."""
        tighter = {
            model for model, cap in self.settings.max_concurrent.items() if cap < old_caps.get(model, inf)
        }
        kept, moved = list[Record](), list[Record]()
        for record in self.tasks.records.values():
            (moved if record.state == "waiting" and record.offer.option.model in tighter else kept).append(
                record
            )
        self._index(kept)
        for record in sorted(moved, key=lambda record: -record.start_by):
            self.tasks.put(rescheduled(record, self.tasks, self.now or 0.0))

    def _advance(self, at: float) -> float:
        before, tasks = self.now, self.tasks
        if before is not None and at <= before:
            return before
        self.now = at
        while tasks.queue.next_due_at <= at:
            # Past its start_by a task has started, even if the service was down and told nobody.
            record = tasks.queue.first()
            late = record.start_by <= at
            self._release(
                record, record.offer, record.start_by if late else at, "deadline" if late else "spread"
            )
        while tasks.next_expiry_at <= at:
            self._finish(replace(tasks.next_to_expire(), state="expired"))
        for occupancy in tasks.occupancy.values():
            occupancy.advance(at)
        slot_s = self.ledger.settings.slot_s
        if before is None or at // slot_s > before // slot_s:
            self.ledger.advance(at)
            self.learning.advance(at)
        return at

    def _read(self, event: HarvestRead) -> list[Verdict | Refusal]:
        verdicts: list[Verdict | Refusal] = []
        now = max(time for time in (self.now, event.at, -inf) if time is not None)
        for reading in event.readings:
            then = now if event.at is not None else max(now, reading.at)
            try:
                verdicts.append(self.ledger.read(reading, then))
                now = then
            except Refusal as refusal:
                verdicts.append(refusal.with_traceback(None))
        if now > -inf:
            self.ledger.advance(self._advance(now))
        return verdicts

    def _admit(self, event: TaskAdmitted, now: float) -> Record:
        if record := self.admitted_before(event.id, event.task, event.asked_at):
            return record
        record = self.draft(event, now)
        self.tally.admitted = record.serial
        if record.booking:
            self._start(record)
        else:
            self.tasks.put(record)
        return record

    def draft(self, event: TaskAdmitted, now: float) -> Record:
        """The record that admitting the task now would make. Nothing is booked."""
        placed, serial = place(event, self.tasks, self.settings.max_waiting, now), self.tally.admitted + 1
        starts = placed.due_at is None
        return Record(
            id=event.id,
            serial=serial,
            task=event.task,
            asked_at=event.asked_at,
            task_class=event.task_class,
            offer=placed.offer,
            least_j=event.offers[0].option.energy_j,
            arrived_at=event.at,
            start_by=placed.start_by,
            state="released" if starts else "waiting",
            booking=Booking(serial, now, placed.offer.run) if starts else None,
            due_at=placed.due_at,
            expires_at=self._expiry(now, placed.offer),
        )

    def _expiry(self, start_s: float, offer: Offer) -> float:
        return (
            ceil((start_s + offer.hold_s + self.settings.settle_within_s) / _EXPIRY_GRID_S) * _EXPIRY_GRID_S
        )

    def _start(self, record: Record) -> None:
        assert record.booking is not None
        if self.tasks.unsettled >= self.settings.max_unsettled:
            self._finish(replace(self.tasks.next_to_expire(), state="expired"))
        self.tasks.put(record)
        self.ledger.book(record.booking)
        self.tally.start(record)

    def room_to_release(self, record: Record, offer: Offer, now: float) -> int:
        """How many tasks like this one could start now on the offer's model."""
        occupancy = self.tasks.occupancy.get(offer.option.model)
        if occupancy is None:
            return self.settings.max_waiting + 1
        self.tasks.hold(record, -1)
        room = occupancy.room(now, offer.hold_s)
        self.tasks.hold(record, 1)
        return room

    def _release_early(self, event: TaskReleased, now: float) -> Record | None:
        record = self.tasks.records.get(event.id)
        if record is None or record.state != "waiting":
            return None
        offer = event.offer or record.offer
        if self.room_to_release(record, offer, now) <= 0:
            return None
        return self._release(record, offer, now, "policy")

    def _release(self, record: Record, offer: Offer, start_s: float, reason: Reason) -> Record:
        self.tally.released += 1
        record = replace(
            record,
            state="released",
            offer=offer,
            first_offer=None if offer is record.offer else record.offer,
            booking=Booking(record.serial, start_s, offer.run),
            expires_at=self._expiry(start_s, offer),
            release_reason=reason,
            release_number=self.tally.released,
        )
        self._start(record)
        return record

    def _settle(self, event: TaskSettled, now: float) -> Record:
        record = self.find(event.id)
        if self.settled_before(record, event.report):
            return record
        if record.state == "waiting":
            start_s = max(record.arrived_at, now - event.run.duration_s)
            record = self._release(record, record.offer, start_s, "gateway")
        assert record.booking is not None
        booking = replace(record.booking, run=event.run)
        self.ledger.book(booking, instead_of=record.booking)
        settled = self._finish(replace(record, state="settled", booking=booking, report=event.report))
        self.tally.settle(record, settled, event.report, event.run.energy_j, event.modelled.token_cap)
        self.learning.settle(record, event.report, event.modelled, self.tally.admitted, now)
        return settled

    def _cancel(self, event: TaskCancelled, now: float) -> Record:
        record = self.find(event.id)
        if record.state == "cancelled":
            return record
        if record.state == "settled":
            raise Refusal("already_finished", f"task {record.id!r} was already settled")
        booking = record.booking and replace(record.booking, cut_s=now - record.booking.start_s)
        if booking:
            self.ledger.book(booking, instead_of=record.booking)
        return self._finish(replace(record, state="cancelled", booking=booking))

    def _finish(self, record: Record) -> Record:
        self.tally.finished += 1
        count(self.tally.endings, record.state)
        record = replace(record, finish_number=self.tally.finished)
        self.tasks.put(record)
        return record
