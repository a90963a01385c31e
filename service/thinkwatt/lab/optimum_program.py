"""The linear program behind the clairvoyant bound. docs/scheduling.md argues why it is a bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from thinkwatt.energy.ledger import LedgerSettings
from thinkwatt.energy.profile import Floats
from thinkwatt.errors import ThinkwattError


@dataclass(frozen=True, slots=True)
class Problem:
    """Time is cut into cells of length `cell_s`, and `harvest_j` is each one's supply.

    `arriving_j` and `due_j` have a row for each group of tasks and a column for each cell: the energy of
    the tasks that may first draw in that cell, and of those that may last draw in it, before `pue`.
    `weights` are what a joule bought in each cell counts for. `most_w` limits the tasks' power, before `pue`.
    """

    cell_s: Floats
    harvest_j: Floats
    arriving_j: Floats
    due_j: Floats
    site: LedgerSettings
    weights: Floats | None = None
    most_w: float | None = None


def least_deficit_j(problem: Problem) -> float:
    """The least weighted auxiliary energy when work is divisible and each cell nets supply against load.

    The variables are, by cell: auxiliary energy, energy put into the battery, energy taken from it, its
    charge at the end of the cell, and each group's backlog at the end of the cell.
    """
    battery, (groups, cells) = problem.site.battery, problem.arriving_j.shape
    pue = problem.site.pue
    base_j = problem.site.base_load_w * pue * problem.cell_s
    # HiGHS's tolerances are absolute, so a cell's demand is made about 1.
    unit_j = (problem.arriving_j.sum() * pue + base_j.sum()).item() / cells
    if unit_j == 0.0:
        return 0.0
    arriving, due = problem.arriving_j * pue / unit_j, problem.due_j * pue / unit_j
    this, previous = sparse.eye_array(cells), sparse.eye_array(cells, k=-1)
    initial = np.zeros(cells)
    # The program's charge is what lies above the reserve. A battery that starts below it is taken to
    # start at it, and the reserve not to leak: both can only lower the bound.
    initial[0] = battery.usable_j(problem.site.battery_initial_j) / unit_j

    # A group's work in a cell is its arrivals less the growth of its backlog, and is never negative.
    growth = sparse.kron(sparse.eye_array(groups), this - previous)
    all_growth = sparse.kron(np.ones((1, groups)), this - previous)
    rows: list[list[Any]] = [[None, None, None, None, growth], [-this, this, -this, None, -all_growth]]
    limits = [arriving.ravel(), (problem.harvest_j - base_j) / unit_j - arriving.sum(axis=0)]
    # Charge that stays for a whole cell leaks; what comes or goes within it may escape that.
    kept = (1.0 - battery.leakage_per_day) ** (problem.cell_s / 86_400.0)
    for share in [np.ones(cells), *([kept] if battery.leakage_per_day else [])]:
        keep = sparse.diags_array(share)
        rows.append([None, -battery.charge_efficiency * this, keep, this - keep @ previous, None])
        limits.append(share * initial)

    if problem.most_w is not None:
        rows.append([None, None, None, None, -all_growth])
        limits.append(problem.most_w * pue * problem.cell_s / unit_j - arriving.sum(axis=0))
    weights = np.ones(cells) if problem.weights is None else problem.weights
    if pays := weights.min() < 0.0:
        # Even when buying pays, no more is bought than is drawn.
        rows.append([this, None, None, None, all_growth])
        limits.append(base_j / unit_j + arriving.sum(axis=0))

    backlog = np.maximum(np.cumsum(arriving - due, axis=1), 0.0)
    upper = np.concatenate(
        [
            np.full(cells, np.inf),
            np.minimum(problem.harvest_j, battery.max_charge_w * problem.cell_s) / unit_j,
            battery.max_discharge_w * problem.cell_s / unit_j,
            np.full(cells, battery.usable_j(battery.capacity_j) / unit_j),
            backlog.ravel(),
        ]
    )
    cost = np.zeros(len(upper))
    unit_weight = np.abs(weights).mean().item() or 1.0
    cost[:cells] = weights / unit_weight
    constraints = LinearConstraint(sparse.block_array(rows, format="csr"), ub=np.concatenate(limits))
    # With no integer variable, this is HiGHS's linear solver.
    result = milp(cost, constraints=constraints, bounds=Bounds(0.0, upper))
    if not result.success or result.fun is None:
        raise ThinkwattError(f"HiGHS could not solve for the lower bound: {result.message}")
    return float((result.fun if pays else max(result.fun, 0.0)) * unit_j * unit_weight)
