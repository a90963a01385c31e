"""When to run waiting work on bought energy, at a site that minimizes carbon or cost.

The time ahead is cut into cells. The cells that are better than the present take all the work that they have
room for, and so does the surplus that the site may hope for. What is left must be bought now or at a worse
time, so it is spread evenly over the present and the cells that are as good. For divisible work that has all
arrived, this greedy rule is the optimum of the linear program.
"""

from dataclasses import dataclass
from math import ceil, floor, inf

import numpy as np

from thinkwatt.dispatch.grid import SUPPLY_DAYS
from thinkwatt.dispatch.policies.policy import View
from thinkwatt.dispatch.record import ANY_BATCH
from thinkwatt.dispatch.servers.pool import Pool
from thinkwatt.dispatch.site import Site
from thinkwatt.dispatch.surplus_ahead import has_supply, hoped_surplus_w
from thinkwatt.dispatch.tally import ModelTally
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import DAY_S, Curve

_CELL_S = 300.0
# Work is paced to be done in this share of the good time, since more will arrive.
_AHEAD = 0.75
# With no limit on a model, its whole backlog is spread over this much time at least.
_SPREAD_S = _AHEAD * 3600.0
# A battery counts as empty with no more than the load of this time, and this share of the backlog.
_EMPTY_S, _EMPTY_SHARE = 120.0, 0.01
_TIE = 1e-6
# While a surplus may yet come, the present must beat the later hours by this share, a forecast's usual error.
_MARGIN = 0.05


@dataclass(frozen=True, slots=True)
class Order:
    """What a pool should start on bought energy, in tasks from the head of its queue.

    `tasks` go to at most `servers` whole servers, and `riders` to those that are busy anyway. With
    `any_batch`, one server starts even if its batch is not full.
    """

    tasks: int = 0
    servers: int = 0
    riders: int = 0
    any_batch: bool = False


@dataclass(frozen=True, slots=True)
class _Work:
    """One model's queue: the tasks due by each time, and the seconds for which they will hold a place."""

    due_s: Floats
    tasks: Floats
    held_s: Floats
    task_w: float

    @property
    def run_s(self) -> float:
        return float(self.held_s[-1] / self.tasks[-1])

    def starting_s(self, good_s: Floats) -> Floats:
        """The part of a good time over which starts are spread, so that the runs end within it."""
        return _AHEAD * (good_s - self.run_s)


@dataclass(frozen=True, slots=True)
class _Ahead:
    """The signal in each cell, and the surplus by each edge. The first edge is the present."""

    edges_s: Floats
    values: Floats
    surplus_j: Floats

    def for_runs(self, work: _Work) -> "_Ahead":
        """A start is worth the mean of the cells that its run will take."""
        if (cells := round(work.run_s / _CELL_S)) <= 1:
            return self
        totals = np.append(0.0, np.cumsum(np.pad(self.values, (0, cells - 1), "edge")))
        return _Ahead(self.edges_s, (totals[cells:] - totals[:-cells]) / cells, self.surplus_j)

    def left_over(self, work: _Work, places: float, value: float) -> tuple[Floats, Floats]:
        """By each time at which work is due: the tasks that nothing better than `value` takes, and the time
        that is just as good."""
        tie = _TIE * np.abs(self.values).max()
        better, equal = self.values < value - tie, np.abs(self.values - value) <= tie
        if self.surplus_j[-1] > 0.0:
            later = self.edges_s[:-1] >= (self.edges_s[0] // 3600.0 + 1.0) * 3600.0
            better, equal = (
                better | later & (self.values <= value + _MARGIN * abs(value) + tie),
                equal & ~later,
            )

        def by_due(totals: Floats) -> Floats:
            return np.interp(work.due_s, self.edges_s, totals)

        better_s, equal_s = (
            by_due(np.append(0.0, np.cumsum(np.diff(self.edges_s) * c))) for c in (better, equal)
        )
        taken_s = places * better_s + by_due(self.surplus_j) / work.task_w
        return np.maximum(1.0 - taken_s / work.held_s, 0.0) * work.tasks, equal_s


@dataclass(slots=True)
class _Pace:
    """`until` is the count of the model's releases that has been paid for, up to the time `paid_to`.

    `queued` and `settled` count its tasks that had ever waited, and been settled, at the last pass.
    """

    until: float = 0.0
    paid_to: float = -inf
    most_held_s: float = 0.0
    queued: float = inf
    settled: int = 0


class Buyer:
    """Releases are counted from the site's tally, so replicas share one pace, and passing more often starts
    no more. A restart forgets only the pace."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._paces: dict[str, _Pace] = {}
        self._seen: tuple[Curve, tuple[int, int], Floats, Floats] | None = None
        self.orders: dict[str, Order] = {}

    def owed(self, now: float) -> dict[str, int]:
        """For each model with no servers, how many of its waiting tasks should start now."""
        counts = {
            model: min(ceil(pace.until - self._tally(model).released), self._room(model, now))
            for model, pace in self._paces.items()
        }
        return {model: count for model, count in counts.items() if count > 0}

    def plan(self, view: View, interval_s: float) -> None:
        site, paces = self._site, self._paces
        self._paces, self.orders = {}, {}
        if not site.tasks.queue.count or (curve := site.objective(view.now)) is None or not _is_buying(view):
            return
        queues = {model: self._work(model, view) for model, each in site.tasks.backlogs.items() if each.count}
        ahead = self._look_ahead(curve, view.now, max(work.due_s[-1] for work in queues.values()))
        for model, work in queues.items():
            if pool := site.fleet.pools.get(model):
                self.orders[model] = _order(pool, work, ahead.for_runs(work), view.now)
            else:
                pace = self._paces[model] = paces.get(model) or _Pace()
                self._renew(pace, model, work, ahead.for_runs(work), interval_s)

    def _look_ahead(self, curve: Curve, now: float, until_s: float) -> _Ahead:
        """Work that is due beyond the last cell is planned as if it were due then."""
        first = floor(now / _CELL_S)
        cells = int(min((until_s - now) // DAY_S + 1, SUPPLY_DAYS) * DAY_S / _CELL_S) + 1
        edges_s = np.arange(first, first + cells + 1, dtype=np.float64) * _CELL_S
        if self._seen is None or self._seen[0] is not curve or self._seen[1] != (first, cells):
            surplus_w = hoped_surplus_w(self._site.ledger, edges_s[:-1])
            self._seen = curve, (first, cells), curve.forecast(edges_s[0], _CELL_S, cells), surplus_w
        *_, values, surplus_w = self._seen
        edges_s[0] = now
        return _Ahead(edges_s, values, np.append(0.0, np.cumsum(surplus_w * np.diff(edges_s))))

    def _renew(self, pace: _Pace, model: str, work: _Work, ahead: _Ahead, interval_s: float) -> None:
        site, now, released = self._site, ahead.edges_s[0], self._tally(model).released
        pace.most_held_s = max(pace.most_held_s * 0.5 ** (interval_s / DAY_S), work.held_s[-1])
        places = max(pace.most_held_s / _SPREAD_S, 1.0)
        most_per_s = places * work.tasks[-1] / work.held_s[-1]
        if occupancy := site.tasks.occupancy.get(model):
            places, most_per_s = max(occupancy.limit - site.urgent_loads[model].places(now), 1), inf
        tasks, equal_s = ahead.left_over(work, places, ahead.values[0])
        per_s = min(float(np.max(tasks / np.maximum(work.starting_s(equal_s), interval_s))), most_per_s)
        # What found no room is not saved up, and only a part of a task is ever paid back.
        until = min(max(pace.until, released - 1.0), released) if per_s else released
        if now < pace.paid_to:
            until = max(until, min(pace.until, released + per_s * interval_s))
        unpaid_s = min(now + interval_s - pace.paid_to, interval_s)
        pace.until, pace.paid_to = until + per_s * max(unpaid_s, 0.0), now + interval_s
        # A caller that sends a task whenever one ends has more work than it shows, and keeps its places.
        queued, settled = released + work.tasks[-1], self._tally(model).settlements
        if tasks[-1] > 0.0:
            pace.until += max(min(queued - pace.queued, settled - pace.settled), 0.0)
        pace.queued, pace.settled = queued, settled

    def _room(self, model: str, now: float) -> int:
        """A good hour is no reason to refuse an urgent task, so their recent peak and one more stay free."""
        site, tasks = self._site, self._site.tasks
        if model not in tasks.occupancy:
            return ANY_BATCH
        urgent = site.urgent_loads[model].places(now)
        flexible = tasks.occupancy[model].peak(now, 1.0) - tasks.urgent_running(model, now)
        return max(site.settings.max_concurrent[model] - urgent - bool(urgent), 1) - flexible

    def _work(self, model: str, view: View) -> _Work:
        backlog, tally = self._site.tasks.backlogs[model], self._tally(model)
        due_s, tasks, held_s = backlog.totals()
        task_w = max(backlog.energy_j, 1) * view.overhead / held_s[-1]
        return _Work(due_s, tasks, held_s * tally.share_of_hold, task_w)

    def _tally(self, model: str) -> ModelTally:
        return self._site.tally.models.get(model) or ModelTally()


def _is_buying(view: View) -> bool:
    """Whether one more joule would be bought now. One that came from the battery would be bought later."""
    if not has_supply(view.site.ledger):
        return True
    estimate, battery = view.estimate, view.settings.battery
    short_w = estimate.load_w - view.supply_w
    empty_j = _EMPTY_S * estimate.load_w + _EMPTY_SHARE * view.backlog_j
    return view.charge_j <= empty_j or short_w >= battery.max_discharge_w


def _order(pool: Pool, work: _Work, ahead: _Ahead, now: float) -> Order:
    """A task that joins a busy server adds only its tokens, so it is worth running at a worse hour."""
    places, value, server = max(pool.flexible_places(now), 1), ahead.values[0], pool.servers[0].settings
    tasks, equal_s = ahead.left_over(work, places, value)
    at_once = np.max(tasks * work.held_s / work.tasks / np.maximum(work.starting_s(equal_s), _CELL_S))
    full_j = server.full_batch_j_per_token()
    riders, _ = ahead.left_over(work, places, min(value, value * server.joules_per_token / (full_j or 1.0)))
    return Order(
        tasks=ceil(tasks.max()),
        servers=ceil(at_once / pool.largest_batch),
        riders=ceil(riders.max()),
        any_batch=all(not each.batch and now - each.state.busy_from >= 3600.0 for each in pool.servers),
    )
