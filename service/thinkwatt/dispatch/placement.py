"""Which of its offers a task takes, and when it starts. It is decided as the event is applied."""

from math import inf

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.dispatch.events import TaskAdmitted
from thinkwatt.dispatch.record import Offer, Record
from thinkwatt.dispatch.tasks import Tasks
from thinkwatt.errors import Refusal


class Placement(Struct, frozen=True, gc=False):
    """`due_at` is None for a task that starts at once."""

    offer: Offer
    start_by: float
    due_at: float | None = None


def place(event: TaskAdmitted, tasks: Tasks, max_waiting: int, now: float) -> Placement:
    """The first offer with room."""
    queue, retry_after_s = tasks.queue, inf
    for offer in event.offers:
        occupancy = tasks.occupancy.get(offer.option.model)
        latest = max(now, event.at + offer.slack_s)
        room_now = occupancy is None or occupancy.room(now, offer.hold_s) > 0
        if room_now and (event.start_now or latest <= now):
            return Placement(offer, latest)
        if latest > now and queue.count >= max_waiting:
            detail = f"{queue.count} tasks are waiting, which is max_waiting; retry later, or without defer"
            raise Refusal("queue_full", detail, retry_after_s=min(queue.next_due_at - now, 60.0))
        if occupancy is None:
            return Placement(offer, latest, queue.spread(latest, now))
        if latest > now and (start_by := occupancy.latest_start(now, latest, offer.hold_s)):
            return Placement(offer, start_by, start_by)
        if room_now:
            return Placement(offer, now)
        retry_after_s = min(retry_after_s, occupancy.wait_s(now, offer.hold_s))
    detail = "every feasible model is at its max_concurrent for as long as this task can wait"
    raise Refusal("at_capacity", detail, retry_after_s=retry_after_s)


def rescheduled(record: Record, tasks: Tasks, now: float) -> Record:
    """A waiting task that holds no place, moved earlier if that finds it one."""
    occupancy = tasks.occupancy[record.offer.option.model]
    start_by = occupancy.latest_start(now, record.start_by, record.offer.hold_s) or record.start_by
    return replace(record, start_by=start_by, due_at=start_by)
