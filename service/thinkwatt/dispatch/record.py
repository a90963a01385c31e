"""A task's decision and life cycle.

waiting ──> released ──> settled, cancelled, or expired (which may still be settled or cancelled)
   └──────> cancelled, or settled if the gateway ran it unreleased

These structures are stored by position: add fields at the end, with defaults.
"""

from typing import Literal

from msgspec import Struct

from thinkwatt.energy.load import Booking
from thinkwatt.energy.profile import Run
from thinkwatt.routing.task import Option, Task

State = Literal["waiting", "released", "settled", "cancelled", "expired"]
Reason = Literal["policy", "spread", "deadline", "gateway"]


class Offer(Struct, frozen=True, gc=False, array_like=True):
    """An option made ready to run.

    `hold_s` is its time with the margin for slow runs; `slack_s`, how long after arrival it may start.
    """

    option: Option
    run: Run
    hold_s: float
    slack_s: float
    request_params: dict[str, object]
    soft_budget: bool = False


class Report(Struct, frozen=True, gc=False, array_like=True):
    """What the gateway saw. `tokens` is all that was generated; `reasoning_tokens`, the thinking alone."""

    tokens: int
    energy_j: float | None = None
    duration_s: float | None = None
    correct: bool | None = None
    reasoning_tokens: int | None = None


class Record(Struct, frozen=True, gc=False, array_like=True):
    """Immutable, so that a snapshot can be written while the site moves on.

    `task` and `asked_at` are as submitted, to tell a retry from a clash; `task_class` is the class that
    was used, or "". `least_j` is the paper's E_LB. `due_at`, at or before `start_by`, is when a waiting
    task starts if no policy starts it. `first_offer` is set when a release changed the offer.
    """

    id: str
    serial: int
    task: Task
    asked_at: float | None
    task_class: str
    offer: Offer
    least_j: float
    arrived_at: float
    start_by: float
    state: State
    booking: Booking | None = None
    due_at: float | None = None
    expires_at: float = 0.0
    first_offer: Offer | None = None
    release_reason: Reason | None = None
    release_number: int = 0
    finish_number: int = 0
    report: Report | None = None

    @property
    def overdue(self) -> bool:
        """Whether the run, as booked or as settled, ends after the deadline."""
        booking = self.booking
        if booking is None:
            return False
        return booking.start_s - self.arrived_at + booking.run.duration_s > self.task.deadline_s + 1e-6
