"""A task's decision and life cycle.

waiting ──> released ──> settled, cancelled, or expired (which may still be settled or cancelled)
   └──────> cancelled, or settled if the gateway ran it unreleased

These structures are stored by position: add fields at the end, with defaults.
"""

from math import floor
from typing import Literal

from msgspec import Struct

from thinkwatt.energy.load import Booking
from thinkwatt.energy.profile import Run
from thinkwatt.energy.signals import Basis
from thinkwatt.routing.task import Option, Task

State = Literal["waiting", "released", "settled", "cancelled", "expired"]
Reason = Literal["policy", "spread", "deadline", "gateway"]


Miss = Literal["token_cap", "soft_budget", "adjusted", "empty_answer", "fallback"]

ANY_BATCH = 10**9


class Batched(Struct, frozen=True, gc=False, array_like=True):
    """A run on a server, whose time is linear in the batch: that of its whole budget, and the expected one.

    `token_j` is its energy apart from the server's busy power. It must end `deadline_s` after its arrival,
    even if it is slower by the share `margin` and by `margin_s`.
    """

    fixed_s: float
    per_task_s: float
    expected_fixed_s: float
    expected_per_task_s: float
    token_j: float
    deadline_s: float
    margin: float
    margin_s: float

    def time_s(self, batch: int) -> float:
        return self.fixed_s + self.per_task_s * batch

    def expected_s(self, batch: int) -> float:
        return self.expected_fixed_s + self.expected_per_task_s * batch

    def hold_s(self, batch: int) -> float:
        return (self.fixed_s + self.per_task_s * batch) * (1.0 + self.margin) + self.margin_s

    def largest_batch(self, waited_s: float) -> int:
        """What the deadline bears. A task that routing found feasible can always run alone."""
        if not self.per_task_s:
            return ANY_BATCH
        # The microsecond covers the rounding of a Unix time.
        spare_s = (self.deadline_s - waited_s - self.margin_s + 1e-6) / (1.0 + self.margin) - self.fixed_s
        return max(floor(min(spare_s / self.per_task_s, ANY_BATCH)), 1)


class Pace(Struct, frozen=True, gc=False, array_like=True):
    """What a task met on its server, on average. `share` is its part of the busy power: the mean of 1/n."""

    seconds_per_token: float
    share: float


class Seat(Struct, frozen=True, gc=False, array_like=True):
    """A running task's place in a batch of at most `limit`, with the server's two clocks as it joined.

    `pace` is set when the seat lapses before the task is settled.
    """

    limit: int
    tokens: float
    borne_s: float
    pace: Pace | None = None


class Offer(Struct, frozen=True, gc=False, array_like=True):
    """An option made ready to run.

    `hold_s` is its time with the margin for slow runs; `slack_s`, how long after arrival it may start.
    On a model with servers it is `batched`, and placing it names the `server` and fits its figures to that.
    """

    option: Option
    run: Run
    hold_s: float
    slack_s: float
    request_params: dict[str, object]
    soft_budget: bool = False
    batched: Batched | None = None
    server: str | None = None

    @property
    def is_urgent(self) -> bool:
        return self.slack_s == 0.0


class Attempt(Struct, frozen=True, gc=False, array_like=True):
    """A try that gave no answer, on the decision's model unless it names another."""

    duration_s: float
    model: str | None = None


class Report(Struct, frozen=True, gc=False, array_like=True):
    """What the gateway saw. `tokens` is all that was generated; `reasoning_tokens`, the thinking alone.

    `model` and `server` say where the task really ran, and `misses` how its decision was not followed.
    """

    tokens: int
    energy_j: float | None = None
    duration_s: float | None = None
    correct: bool | None = None
    reasoning_tokens: int | None = None
    prompt_tokens: int | None = None
    cached_tokens: int = 0
    model: str | None = None
    server: str | None = None
    misses: tuple[Miss, ...] = ()
    failed_attempts: tuple[Attempt, ...] = ()

    @property
    def followed(self) -> bool:
        """Whether the engine was asked what the decision said, so that the run tests the decision."""
        return {"token_cap", "adjusted", "fallback"}.isdisjoint(self.misses)


class Footprint(Struct, frozen=True, gc=False, array_like=True):
    """A settled task's part of the energy bought, and its grams and money where a signal gives them."""

    bought_j: float
    carbon_g: float | None
    carbon_basis: Basis | None
    cost: float | None
    currency: str | None


class Record(Struct, frozen=True, gc=False, array_like=True):
    """Immutable, so that a snapshot can be written while the site moves on.

    `task` and `asked_at` are as submitted, to tell a retry from a clash; `task_class` is the class that
    was used, or "". `least_j` is the paper's E_LB. `due_at`, at or before `start_by`, is when a waiting
    task starts if no policy starts it. `first_offer` is set when a release changed the offer. `server_j`
    is a settled task's share of its server's busy power, which its booking leaves out.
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
    seat: Seat | None = None
    server_j: float = 0.0
    footprint: Footprint | None = None

    @property
    def ran_as(self) -> str:
        """The model that the task ran on, as far as is known."""
        return (self.report and self.report.model) or self.offer.option.model

    @property
    def ran_on(self) -> str | None:
        """The server, likewise."""
        if self.report and self.report.server:
            return self.report.server
        return self.offer.server if self.ran_as == self.offer.option.model else None

    @property
    def overdue(self) -> bool:
        """Whether the run, as booked or as settled, ends after the deadline."""
        booking = self.booking
        if booking is None:
            return False
        return booking.start_s - self.arrived_at + booking.run.duration_s > self.task.deadline_s + 1e-6
