"""How long a batch still needs, and so when it must start whatever the supply."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf

from thinkwatt.batches.records import Batch, Line

# Work is planned to take this multiple of its estimate.
SAFETY = 1.5
# It is planned to end early by this share of its window, and at least by this time.
_MARGIN, _LEAST_MARGIN_S = 0.05, 90.0
# The estimates count for this many lines against the times that were seen.
_PRIOR_LINES = 8


class Work:
    """The estimated seconds of a batch's unfinished lines, by model."""

    def __init__(self, by_model: dict[str, tuple[float, float]] | None = None) -> None:
        self.total_s = {model: total_s for model, (total_s, _) in (by_model or {}).items()}
        self.longest_s = max((longest_s for _, longest_s in (by_model or {}).values()), default=0.0)

    def add(self, model: str, seconds: float) -> None:
        self.total_s[model] = self.total_s.get(model, 0.0) + seconds
        self.longest_s = max(self.longest_s, seconds)

    def remove(self, line: Line) -> None:
        self.total_s[line.model] -= line.seconds

    def spread_s(self, lanes: Callable[[str], int]) -> float:
        """The time that it takes if it divides evenly among each model's lanes."""
        return sum(total_s / lanes(model) for model, total_s in self.total_s.items())


def pace(batch: Batch) -> float:
    """How long its lines really take, as a multiple of their estimates, which assume a whole token cap."""
    totals = batch.totals
    if not totals.completed or not totals.estimated_s:
        return 1.0
    seen = totals.completed / (totals.completed + _PRIOR_LINES)
    return seen * totals.duration_s / totals.estimated_s + (1.0 - seen)


@dataclass(frozen=True, slots=True)
class Need:
    """A batch keeps every lane busy for `spread_s`, and its last line may then run for `longest_s`."""

    batch: Batch
    spread_s: float
    longest_s: float


@dataclass(frozen=True, slots=True)
class Plan:
    """A batch must run from `start_by`. Even if it ran from now, it would end at about `earliest_end`."""

    start_by: float = inf
    earliest_end: float = 0.0


def plans(needs: Iterable[Need], now: float) -> dict[str, Plan]:
    """Batches share the lanes, so they are laid out one after another, earliest deadline first."""
    ordered = sorted(needs, key=lambda need: (need.batch.expires_at, need.batch.serial))
    busy_until, ends = now, {}
    for need in ordered:
        ends[need.batch.id] = busy_until + max(need.spread_s, need.longest_s)
        busy_until += need.spread_s
    free_until, found = inf, {}
    for need in reversed(ordered):
        batch = need.batch
        last_start = batch.expires_at - margin_s(batch) - SAFETY * need.longest_s
        free_until = min(free_until, last_start) - SAFETY * need.spread_s
        found[batch.id] = Plan(free_until, ends[batch.id])
    return found


def margin_s(batch: Batch) -> float:
    return max(_MARGIN * batch.window_s, _LEAST_MARGIN_S)
