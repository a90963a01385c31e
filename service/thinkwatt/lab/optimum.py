"""A lower bound on the auxiliary energy of any scheduler, even one that knows the future.

bound_j = lower_bound_j(site_file, Workload(supply=read_supply("solar.csv"), deferrable=MIXED_DEADLINES))
"""

from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from math import ceil, floor

import numpy as np

from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.ledger import LedgerSettings
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import KWH_J
from thinkwatt.errors import Refusal
from thinkwatt.lab.optimum_program import Problem, least_deficit_j
from thinkwatt.lab.signal_series import SignalSeries
from thinkwatt.lab.workload import Timeline, Workload, binned_j
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task

# When some work arrives, how long after that it may draw energy, and the least that it draws.
Window = tuple[float, float, float]

MOST_CELLS = 4096
# Lengths that divide the usual intervals of meters, so that a cell does not straddle two readings.
_ROUND_SLOTS = (1, 2, 3, 5, 10, 15, 30, 60, 100, 150, 300, 450, 900, 1800, 3600)
# Tasks share a group when their windows are within about this factor of each other.
_GROUP_RATIO = 2.0
_CHUNK = 65_536
# That of a Unix time.
_ROUNDING_S = 1e-6


def lower_bound_j(file: SiteFile, workload: Workload | Timeline, most_cells: int = MOST_CELLS) -> float:
    """No schedule that serves every task that the site's models can serve has a smaller deficit.

    More cells give a tighter bound, more slowly.
    """
    timeline = workload if isinstance(workload, Timeline) else Timeline(file, workload)
    span_s = (timeline.start_s, timeline.end_s)
    return bound_for_j(file, span_s, timeline.submissions(), timeline.harvest(), most_cells)


def weighted_bound(
    file: SiteFile, timeline: Timeline, most_w: float | None = None, most_cells: int = MOST_CELLS
) -> float:
    """As `lower_bound_j`, in the grams or money of the timeline's signal. Tasks draw `most_w` at most."""
    windows, span_s = (
        _windows(timeline.submissions(), Router(file.catalog())),
        (timeline.start_s, timeline.end_s),
    )
    ledger = file.site.ledger_settings([])
    return bound_of_windows_j(
        ledger, span_s, windows, timeline.harvest(), most_cells, timeline.signal, most_w
    )


def bound_for_j(
    file: SiteFile,
    span_s: tuple[float, float],
    submissions: Iterable[Submission],
    harvest: Iterable[tuple[Floats, Floats]],
    most_cells: int = MOST_CELLS,
) -> float:
    """The same for any tasks, and a harvest in chunks of edges and the energy between them."""
    # Servers count only as their tasks' share of a full batch. The plant's bound has their idle power too.
    windows = _windows(submissions, Router(file.catalog()))
    return bound_of_windows_j(file.site.ledger_settings([]), span_s, windows, harvest, most_cells)


def bound_of_windows_j(
    ledger: LedgerSettings,
    span_s: tuple[float, float],
    windows: Iterable[Window],
    harvest: Iterable[tuple[Floats, Floats]],
    most_cells: int = MOST_CELLS,
    signal: SignalSeries | None = None,
    most_w: float | None = None,
) -> float:
    """With a `signal` the result is in its grams or money, and each cell counts at its lowest value."""
    edges_s = _cell_edges_s(span_s, ledger.slot_s, most_cells)
    if len(edges_s) < 2:
        return 0.0
    arriving_j, due_j = _demand_j(windows, edges_s)
    weights = None if signal is None else signal.lowest(edges_s) / KWH_J
    harvest_j = binned_j(harvest, edges_s)
    return least_deficit_j(Problem(np.diff(edges_s), harvest_j, arriving_j, due_j, ledger, weights, most_w))


def _cell_edges_s(span_s: tuple[float, float], slot_s: float, most_cells: int) -> Floats:
    """Cells are whole slots of the ledger, which nets supply against load within a slot."""
    first, last = floor(span_s[0] / slot_s), floor((span_s[1] + _ROUNDING_S) / slot_s)
    least = max(ceil((last - first) / most_cells), 1)
    slots = next((each for each in _ROUND_SLOTS if each >= least), least)
    edges_s: Floats = np.append(np.arange(first, last, slots), last) * slot_s
    return edges_s


def _windows(submissions: Iterable[Submission], router: Router) -> Iterable[Window]:
    """Those of the tasks that can be served."""

    @lru_cache(maxsize=65_536)
    def need(task: Task) -> tuple[float, float] | None:
        try:
            task = router.resolve(task)
            options = router.feasible(task) or [router.choose(task)]
        except Refusal:
            return None
        longest_s = max(option.thinking_time_s for option in options)
        is_batched = any(router.catalog.models[option.model].batching for option in options)
        return max(longest_s, task.deadline_s if task.defer or is_batched else 0.0), options[0].energy_j

    return ((each.at or 0.0, *found) for each in submissions if (found := need(each.task)))


def _demand_j(windows: Iterable[Window], edges_s: Floats) -> tuple[Floats, Floats]:
    """The energy that arrives and that falls due, by group and cell.

    Any grouping gives a bound. It loses nothing where each group's tasks fall due in order of arrival.
    """
    cells, cell_s = len(edges_s) - 1, edges_s[1] - edges_s[0]
    totals_j = np.zeros((2, 2 + ceil(np.log(cells) / np.log(_GROUP_RATIO)), cells))
    stream = iter(windows)
    while chunk := list(islice(stream, _CHUNK)):
        table = np.array(chunk)
        # Work that may be put off beyond the end may cost nothing within it.
        at_s, window_s, energy_j = table[table[:, 0] + table[:, 1] <= edges_s[-1] + _ROUNDING_S].T
        first = np.clip(np.searchsorted(edges_s, at_s, side="right") - 1, 0, cells - 1)
        last = np.clip(np.searchsorted(edges_s, at_s + window_s) - 1, first, cells - 1)
        length = np.ceil(np.log(np.maximum(window_s / cell_s, 1.0)) / np.log(_GROUP_RATIO)).astype(np.int64)
        # Deadlines cut to the end of the run have every length, yet all fall due together.
        group = np.where(last == cells - 1, 0, 1 + length)
        np.add.at(totals_j[0], (group, first), energy_j)
        np.add.at(totals_j[1], (group, last), energy_j)
    used = totals_j[0].any(axis=1)
    used[0] = True
    return totals_j[0, used], totals_j[1, used]
