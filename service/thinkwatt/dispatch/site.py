"""One site as a state machine. The service, its replicas and the simulator all call `Site.apply`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from math import ceil, inf

from msgspec import Struct, field
from msgspec.structs import replace

from thinkwatt.dispatch.baseline.comparison import Comparison
from thinkwatt.dispatch.baseline.state import Baseline
from thinkwatt.dispatch.events import (
    ClockAdvanced,
    Configured,
    Event,
    GridRead,
    HarvestRead,
    ServerChanged,
    TaskAdmitted,
    TaskCancelled,
    TaskReleased,
    TaskSettled,
)
from thinkwatt.dispatch.grid import OPEN_S, Grid
from thinkwatt.dispatch.history import Activity
from thinkwatt.dispatch.learning import Learning, Lessons
from thinkwatt.dispatch.placement import Placement, Placer
from thinkwatt.dispatch.record import ANY_BATCH, Offer, Reason, Record, Report
from thinkwatt.dispatch.servers.fleet import Fleet, FleetState
from thinkwatt.dispatch.settings import SiteSettings
from thinkwatt.dispatch.tally import Tally, count
from thinkwatt.dispatch.tasks import Tasks
from thinkwatt.dispatch.urgent import UrgentLoad
from thinkwatt.energy.ledger import Ledger, LedgerState
from thinkwatt.energy.load import Booking
from thinkwatt.energy.readings import Verdict
from thinkwatt.energy.signals import SIGNAL_OF, Curve
from thinkwatt.errors import Refusal
from thinkwatt.routing.task import Task

Outcome = Record | Refusal | list[Verdict | Refusal] | None

_EXPIRY_GRID_S = 10.0
_CLOSING_S = 3600.0


class SiteState(Struct):
    """All of a site but its task records."""

    settings: SiteSettings
    now: float | None
    ledger: LedgerState
    tally: Tally
    lessons: Lessons
    fleet: FleetState = field(default_factory=FleetState)
    urgent_loads: dict[str, UrgentLoad] = {}
    grid: Grid = field(default_factory=Grid)
    activity: Activity = field(default_factory=Activity)
    baseline: Baseline | None = None


class Site:
    """`now` is the latest time of any event, so it never goes back; it is None before the first."""

    def __init__(self, state: SiteState | None = None, records: Iterable[Record] = ()) -> None:
        if state is None:
            settings = SiteSettings()
            state = SiteState(settings, None, Ledger.new(settings.ledger).state(), Tally(), Lessons())
        self.settings, self.now, self.tally = state.settings, state.now, state.tally
        self.ledger = Ledger(state.ledger)
        self.learning = Learning(state.lessons, state.settings)
        self.urgent_loads, self.grid = state.urgent_loads, state.grid
        self.activity, self.baseline = state.activity, state.baseline or Baseline.beginning(self.ledger)
        self._index(records, state.fleet)

    def snapshot(self) -> tuple[SiteState, list[Record]]:
        """The arguments that rebuild this site. Later events do not change them."""
        changing = deepcopy((self.tally, self.learning.lessons, self.fleet.state, self.urgent_loads))
        past = self.grid.copy(), deepcopy(self.activity), deepcopy(self.baseline)
        state = SiteState(self.settings, self.now, self.ledger.state(), *changing, *past)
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
                case ServerChanged():
                    self._change_server(event)
                case GridRead():
                    self.grid.read(event)
                case Configured():
                    self._configure(event.settings)
        except Refusal as refusal:
            return refusal.with_traceback(None)
        return None

    def objective(self, now: float) -> Curve | None:
        """The signal to schedule by. None if the site minimizes energy, or the signal is missing."""
        signal = SIGNAL_OF.get(self.settings.minimize)
        curve = signal and self.grid.curves.get(signal)
        return curve if curve and curve.present(now)[0] != "missing" else None

    def comparison(self) -> Comparison:
        return Comparison(self.baseline, self.ledger, self.fleet, self.grid)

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

    def _index(self, records: Iterable[Record], fleet: FleetState) -> None:
        settings, known = self.settings, self.urgent_loads
        self.tasks = Tasks(
            records, settings.max_concurrent, settings.retained_tasks, self.now or 0.0, settings.urgent_share
        )
        limited = [*settings.max_concurrent, *(server.model for server in settings.servers)]
        self.urgent_loads = {model: known.get(model) or UrgentLoad() for model in limited}
        self.fleet = Fleet(
            settings, fleet, self.urgent_loads, self.tasks.records.values(), self.ledger, self.now
        )
        self._placer = Placer(self.tasks, self.fleet, self.ledger, settings.max_waiting, self.objective)

    def _configure(self, settings: SiteSettings) -> None:
        old, self.settings = self.settings, settings
        if self.now is not None:
            self.fleet.power.book_until(self.now)
        was, new = old.ledger, settings.ledger
        if (was.battery, was.pue) != (new.battery, new.pue):
            self.comparison().close(self.fleet.lapses.earliest_start_s())
        if self.ledger.settled_until is None:
            self.ledger = self.fleet.power.ledger = Ledger.new(settings.ledger)
        else:
            self.ledger.configure(replace(settings.ledger, slot_s=self.ledger.settings.slot_s))
        self.learning.configure(settings)
        self._placer = Placer(self.tasks, self.fleet, self.ledger, settings.max_waiting, self.objective)
        if old.layout != settings.layout:
            self._reindex(old)

    def _reindex(self, old: SiteSettings) -> None:
        """Tasks that wait for a model with other places than before start earlier, if they then fit."""
        kept, moved, changed = list[Record](), list[Record](), self.settings.models_with_other_places(old)
        for record in self.tasks.records.values():
            (moved if record.state == "waiting" and record.offer.option.model in changed else kept).append(
                record
            )
        self._index(kept, self.fleet.state)
        for record in sorted(moved, key=lambda record: -record.start_by):
            self._put(self._placer.rescheduled(record, self.now or 0.0))

    def _put(self, record: Record) -> None:
        old = self.tasks.put(record)
        if self.fleet.servers:
            self.fleet.follow(old, record)
        if old is not None:
            self.baseline.follow(old, record, self.fleet, self.settings.max_concurrent, self.now or 0.0)

    def _advance(self, at: float) -> float:
        before, tasks, fleet = self.now, self.tasks, self.fleet
        if before is not None and at <= before:
            return before
        self.now = at
        while (due_at := min(tasks.queue.next_due_at, fleet.lapses.next_at)) <= at:
            if due_at >= self.activity.next_at:
                self._note_minutes(due_at)
            fleet.advance(due_at)
            if due_at == fleet.lapses.next_at:
                self._put(fleet.next_to_lapse())
            else:
                self._release_due(tasks.queue.first(), at)
        if at >= self.activity.next_at:
            self._note_minutes(at)
        fleet.advance(at)
        while tasks.next_expiry_at <= at:
            self._finish(replace(tasks.next_to_expire(), state="expired"))
        if tasks.occupancy:
            tasks.advance(at)
        slot_s = self.ledger.settings.slot_s
        if before is None or at // slot_s > before // slot_s:
            if fleet.servers:
                fleet.power.book_until(at)
            self.ledger.advance(at)
            self.learning.advance(at)
            if before is not None and at // _CLOSING_S > before // _CLOSING_S:
                self._close()
        return at

    def _note_minutes(self, until_s: float) -> None:
        at = self.activity.note(until_s, self.tasks.queue.count, self.fleet)
        self.baseline.note_places(at, self.fleet, self.settings.max_concurrent)

    def _close(self) -> None:
        """The baseline goes first, as it needs the minutes that the grid's accounts then forget."""
        if (settled_s := self.ledger.settled_until) is not None:
            self.comparison().close(settled_s - OPEN_S)
            self.baseline.compact(settled_s - self.settings.settle_within_s - _CLOSING_S)
            self.grid.close(self.ledger)
            self.activity.forget(settled_s - OPEN_S)

    def _change_server(self, event: ServerChanged) -> None:
        if event.at is not None:
            self._advance(event.at)
        self.fleet.change(event)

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
        if self.urgent_loads:
            self._note_urgent(event.offers[0], now - event.at, now)
        record = self.draft(event, now)
        self.tally.admitted = record.serial
        if record.booking:
            self._start(record)
        else:
            self._put(record)
        return record

    def _note_urgent(self, offer: Offer, waited_s: float, now: float) -> None:
        """Refused tasks count too, since they show most plainly what room is needed."""
        model = offer.option.model
        if offer.is_urgent and (load := self.urgent_loads.get(model)) is not None:
            pool = self.fleet.pools.get(model)
            running = pool.urgent if pool else self.tasks.urgent_running(model, now)
            load.note(running + 1, offer.batched.largest_batch(waited_s) if offer.batched else ANY_BATCH, now)

    def draft(self, event: TaskAdmitted, now: float) -> Record:
        """The record that admitting the task now would make. Nothing is booked."""
        serial = self.tally.admitted + 1
        placed = self._placer.arrival(event, serial, now)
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
            seat=placed.seat,
        )

    def obstacles(self, offers: Iterable[Offer], now: float) -> dict[str, str]:
        """For each model with servers, why it could not start the task now; empty if it could."""
        return self._placer.obstacles(offers, now)

    def _expiry(self, start_s: float, offer: Offer) -> float:
        return (
            ceil((start_s + offer.hold_s + self.settings.settle_within_s) / _EXPIRY_GRID_S) * _EXPIRY_GRID_S
        )

    def _start(self, record: Record) -> None:
        assert record.booking is not None
        if self.tasks.unsettled >= self.settings.max_unsettled:
            self._finish(replace(self.tasks.next_to_expire(), state="expired"))
        self.ledger.book(record.booking)
        self._put(record)
        self.tally.start(record)

    def room_to_release(self, record: Record, offer: Offer, now: float) -> int:
        """How many tasks like this one could start now under the cap of the offer's model."""
        with self._counted_out(record):
            return self.tasks.room(offer, now)

    @contextmanager
    def _counted_out(self, waiting: Record) -> Iterator[None]:
        """A task's own reservation must not stand in its way."""
        self.tasks.hold(waiting, -1)
        self.fleet.reserve(waiting, -1)
        try:
            yield
        finally:
            self.tasks.hold(waiting, 1)
            self.fleet.reserve(waiting, 1)

    def _release_early(self, event: TaskReleased, now: float) -> Record | None:
        record = self.tasks.records.get(event.id)
        if record is None or record.state != "waiting":
            return None
        with self._counted_out(record):
            placed = self._placer.release(record, event.offer or record.offer, event.server, now)
        return self._release(record, placed, now, "policy") if placed else None

    def _release_due(self, record: Record, at: float) -> None:
        """Past its start_by a task has started, even if the service was down and told nobody."""
        if record.start_by > at:
            self._release(record, Placement(record.offer, record.start_by), at, "spread")
            return
        with self._counted_out(record):
            placed = self._placer.last_moment(record)
        self._release(record, placed, record.start_by, "deadline")

    def _release(self, record: Record, placed: Placement, start_s: float, reason: Reason) -> Record:
        self.tally.released += 1
        offer = placed.offer
        record = replace(
            record,
            state="released",
            offer=offer,
            first_offer=None if offer is record.offer else record.offer,
            seat=placed.seat,
            booking=Booking(record.serial, start_s, offer.run),
            expires_at=self._expiry(start_s, offer),
            release_reason=reason,
            release_number=self.tally.released,
        )
        self._start(record)
        return record

    def _settle(self, event: TaskSettled, now: float) -> Record:
        record, report = self.find(event.id), event.report
        if self.settled_before(record, report):
            return record
        if record.state == "waiting":
            start_s = max(record.arrived_at, now - event.run.duration_s)
            record = self._release(record, Placement(record.offer, record.start_by), start_s, "gateway")
        assert record.booking is not None
        booking = replace(record.booking, run=event.run)
        self.ledger.book(booking, instead_of=record.booking)
        energy_j, footprint = event.run.energy_j + event.server_j, None
        if self.grid.curves:
            footprint = self.grid.footprint(self.ledger, booking.start_s, event.run.duration_s, energy_j)
        settled = self._finish(
            replace(
                record,
                state="settled",
                booking=booking,
                report=report,
                server_j=event.server_j,
                footprint=footprint,
            )
        )
        self.tally.settle(record, settled, report, energy_j, event.modelled.token_cap)
        self.learning.settle(record, report, event.modelled, self.tally.admitted, now)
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
        self._put(record)
        return record
