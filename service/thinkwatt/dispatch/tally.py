"""Running counts of what a site has decided. None of them ever falls."""

from bisect import bisect_left

from msgspec import Struct, field

from thinkwatt.dispatch.record import Record, Report

WAIT_BOUNDS_S = (1.0, 10.0, 60.0, 300.0, 900.0, 3600.0, 14_400.0, 43_200.0, 86_400.0)
_PRIOR_S = 600.0


class ModelTally(Struct):
    """Decisions count when the task starts, since a release may still change the model.

    `released` counts the tasks that had waited. Of the settled ones, `held_s` is the time that was set aside,
    and `ran_s` the time that they took.
    """

    decisions: int = 0
    booked_j: float = 0.0
    settlements: int = 0
    settled_j: float = 0.0
    tokens: int = 0
    overruns: int = 0
    released: int = 0
    held_s: float = 0.0
    ran_s: float = 0.0

    @property
    def share_of_hold(self) -> float:
        """How much of its time a waiting task is expected to take. A few short runs prove little."""
        return min(max((self.ran_s + _PRIOR_S) / (self.held_s + _PRIOR_S), 0.05), 1.0)


class Tally(Struct):
    """`excess_j` sums the paper's ΔE; `saved_j` is against the largest model at its own least budget."""

    admitted: int = 0
    released: int = 0
    finished: int = 0
    models: dict[str, ModelTally] = {}
    excess_j: float = 0.0
    saved_j: float = 0.0
    missed_deadlines: int = 0
    best_efforts: dict[str, int] = {}
    endings: dict[str, int] = {}
    release_reasons: dict[str, int] = {}
    waits: list[int] = field(default_factory=lambda: [0] * (len(WAIT_BOUNDS_S) + 1))
    waited_s: float = 0.0
    reported_misses: dict[str, int] = {}

    def start(self, record: Record) -> None:
        option = record.offer.option
        model = self.models.get(option.model) or self.models.setdefault(option.model, ModelTally())
        model.decisions += 1
        model.booked_j += option.energy_j
        if option.energy_j > record.least_j:
            self.excess_j += option.energy_j - record.least_j
        if option.baseline_j > option.energy_j:
            self.saved_j += option.baseline_j - option.energy_j
        for missed in option.misses:
            count(self.best_efforts, missed)
        if record.release_reason and record.booking:
            model.released += 1
            count(self.release_reasons, record.release_reason)
            waited_s = record.booking.start_s - record.arrived_at
            self.waits[bisect_left(WAIT_BOUNDS_S, waited_s)] += 1
            self.waited_s += waited_s
        if record.release_reason or option.misses:
            self.missed_deadlines += record.overdue

    def settle(
        self, before: Record, after: Record, report: Report, energy_j: float, token_cap: float
    ) -> None:
        model = self.models.get(after.ran_as) or self.models.setdefault(after.ran_as, ModelTally())
        model.settlements += 1
        model.settled_j += energy_j
        model.tokens += report.tokens
        if before.release_reason and after.booking:
            model.held_s += before.offer.hold_s
            model.ran_s += after.booking.run.duration_s
        # Engines count the tags that open and close the thinking, which their budgets leave out.
        thought_over = (report.reasoning_tokens or 0) > before.offer.option.token_budget + 8
        model.overruns += thought_over or report.tokens > token_cap > 0
        for miss in report.misses:
            count(self.reported_misses, miss)
        self.missed_deadlines += after.overdue and not before.overdue


def count(counts: dict[str, int], key: str) -> None:
    counts[key] = counts.get(key, 0) + 1
