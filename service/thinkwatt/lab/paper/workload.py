"""The appendix's workload as the myopic dispatcher routes it, with and without prediction errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from msgspec.structs import replace

from thinkwatt.energy.deficit import BrownianBattery
from thinkwatt.lab.paper_tasks import ARRIVALS_PER_S, HARVEST_VARIANCE_J2, PAPER_TASKS
from thinkwatt.routing.catalog import Theta, paper_catalog
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Option, Task


@dataclass(frozen=True, slots=True)
class Workload:
    """Equally likely tasks, in slots of one second.

    `least_j` is each task's E_LB. `mistaken_j` is its energy on the other feasible model, where a
    prediction error sends it; a task with one feasible model cannot be sent wrong.
    """

    least_j: tuple[float, ...]
    mistaken_j: tuple[float, ...]

    def moment(self, order: int, error: float = 0.0) -> float:
        """K̄ E[Eⁿ]: the mean of a slot's consumption for n = 1, and its variance for n = 2 (Lemma 2)."""
        right = fmean(energy_j**order for energy_j in self.least_j)
        wrong = fmean(energy_j**order for energy_j in self.mistaken_j)
        return ARRIVALS_PER_S * (right + error * (wrong - right))

    @property
    def supply_w(self) -> float:
        """R̄, set to C̄_LB so that a dispatcher without errors is exactly critical."""
        return self.moment(1)

    def battery(self, error: float) -> BrownianBattery:
        """The diffusion approximation, with μ = R̄ - K̄ E[E] and σ² = Var(R) + K̄ E[E²]."""
        drift_w = self.supply_w - self.moment(1, error)
        return BrownianBattery(drift_w, HARVEST_VARIANCE_J2 + self.moment(2, error))

    def walk_offset_j(self) -> float:
        """How far the closed form overstates E[D_T] for large T, since slots miss the dips within them.

        It is -(1/π) ∫ t⁻² ln|2(1 - φ)/(σt)²| dt at balance, where φ is the characteristic function of one
        slot's step. A Gaussian step would give 0.5826 σ.
        """
        t = np.geomspace(1e-6, 1e3, 4000)
        scale_j = HARVEST_VARIANCE_J2 / self.supply_w
        consumed = ARRIVALS_PER_S * np.expm1(1j * np.outer(t, self.least_j)).mean(axis=1)
        harvested = -self.supply_w / scale_j * np.log1p(1j * t * scale_j)
        ratio = 2.0 * np.abs(np.expm1(consumed + harvested)) / (self.battery(0.0).variance_j2_per_s * t * t)
        return float(-np.trapezoid(np.log(ratio) / t, np.log(t)) / np.pi)


def route_workload(tasks: Sequence[Task] = PAPER_TASKS) -> Workload:
    router = Router(paper_catalog())
    return Workload(
        least_j=tuple(router.choose(task).energy_j for task in tasks),
        mistaken_j=tuple(router.feasible(task)[-1].energy_j for task in tasks),
    )


def offers(ease: float) -> list[Option]:
    """What the small and the large model need for the paper's task at this ease, whatever its deadline."""
    theta = PAPER_TASKS[0].theta
    assert theta is not None
    task = replace(PAPER_TASKS[0], theta=Theta(ease, theta.skills))
    return [each.option for each in Router(paper_catalog()).candidates(task) if each.option]
