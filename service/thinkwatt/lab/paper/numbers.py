"""Every number that the paper states, beside the one that thinkwatt uses or computes."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from thinkwatt.lab.paper import transition
from thinkwatt.lab.paper.experiment import HORIZONS, Experiment
from thinkwatt.lab.paper.workload import offers
from thinkwatt.lab.paper_tasks import ARRIVALS_PER_S, HARVEST_VARIANCE_J2, PAPER_TASKS
from thinkwatt.routing.catalog import PAPER_SHAPES, paper_catalog
from thinkwatt.routing.cost import Hardware
from thinkwatt.routing.router import Router

Verdict = Literal["equal", "close", "differs"]
CLOSE = 1e-3

# For each ease, the small model's and then the large model's τ, joules and tokens, as printed.
_STATED_COSTS = {
    1.7: (("34", "1023.3", "57855"), ("24", "946.9", "7841")),
    1.9: (("9", "311.0", "21967"), ("11", "428.6", "3561")),
}


@dataclass(frozen=True, slots=True)
class Number:
    """`printed` keeps the paper's own digits, which say how exact it claims to be."""

    name: str
    printed: str
    ours: float
    note: str = ""

    @property
    def verdict(self) -> Verdict:
        """Equal if ours rounds to the paper's figure; close if it is within 0.1 %."""
        stated, ours = Decimal(self.printed), Decimal(self.ours)
        if abs(ours - stated) <= Decimal("0.5").scaleb(int(stated.as_tuple().exponent)):
            return "equal"
        return "close" if abs(self.ours - float(stated)) <= CLOSE * abs(float(stated)) else "differs"


def results(experiment: Experiment) -> Iterator[Number]:
    """What follows from the inputs."""
    for ease, stated in _STATED_COSTS.items():
        for option, (tau, energy, tokens) in zip(offers(ease), stated, strict=True):
            case = f"{option.model} at ease {ease}"
            yield Number(f"τ, {case} (slots)", tau, option.tau_slots)
            yield Number(f"energy, {case} (J)", energy, option.energy_j)
            yield Number(f"tokens, {case}", tokens, option.token_budget)
    inferred = "The fifth task's strict deadline, 17 s, is an inference: the paper names no task or deadline."
    yield Number("mean consumption C_LB, and supply (W)", "593.5", experiment.workload.moment(1), inferred)
    yield Number("variance of consumption (J²/s)", "3.96e5", experiment.workload.moment(2), inferred)
    yield Number(
        "Γ = A(1 + α/β), from Hoffmann's fit",
        "900",
        406.4 * (1.0 + 0.34 / 0.28),
        "A = 406.4, α = 0.34 and β = 0.28; E = 1.69 is L_irr, and B = 410.7 enters no formula.",
    )
    yield Number(
        "transitions found with no error",
        "0",
        int(experiment.series[0].fit.transition_s is not None),
        "The closed form has none. The BIC takes residuals as independent, and so often finds one in noise.",
    )


def inputs(experiment: Experiment) -> Iterator[Number]:
    """The appendix's settings, each read from where the code keeps it."""
    catalog, hardware = paper_catalog(), Hardware()
    for (name, shape), size in zip(PAPER_SHAPES.items(), ("1e9", "1e10"), strict=True):
        yield Number(f"parameters, {name}", size, shape[0])
        yield Number(f"layers, {name}", "48", shape[1])
        yield Number(f"attention dimension, {name}", "2048", shape[2])
    yield Number("E_mem (J/parameter)", "1e-11", hardware.joules_per_parameter)
    yield Number("E_comp (J/FLOP)", "1e-12", hardware.joules_per_flop)
    yield Number("bandwidth (parameters/s)", "5e12", hardware.parameters_per_s)
    yield Number("throughput (FLOP/s)", "2e13", hardware.flops_per_s)
    yield Number("slot Δ (s)", "1", catalog.slot_s)
    yield Number("irreducible loss L_irr", "1.69", catalog.laws.irreducible_loss)
    yield Number("loss exponent γ", "0.34", catalog.laws.loss_exponent)
    yield Number("loss scale Γ", "900", catalog.laws.loss_scale)
    yield Number("sigmoid steepness b", "5", catalog.laws.steepness)
    yield Number("tokens an attempt ω", "20", catalog.laws.tokens_per_attempt)
    yield from _tasks()
    yield Number("variance of harvest (J²/s)", "4e5", HARVEST_VARIANCE_J2)
    yield Number("trials", "100", experiment.trials)
    yield Number("longest horizon (s)", "10000", int(HORIZONS[-1]))
    yield Number("BIC penalty λ", "2", transition.PENALTY)
    yield Number("BIC parameters, pure", "2", transition.PURE_PARAMETERS)
    yield Number("BIC parameters, segmented", "5", transition.SEGMENTED_PARAMETERS)


def _tasks() -> Iterator[Number]:
    router = Router(paper_catalog())
    thetas = [task.theta for task in PAPER_TASKS if task.theta]
    choices = [len(router.feasible(task)) for task in PAPER_TASKS]
    yield Number("arrivals a slot K", "1", ARRIVALS_PER_S)
    yield Number("kinds of task", "10", len(PAPER_TASKS))
    yield Number("lowest ease l", "1.7", thetas[0].ease)
    yield Number("highest ease l", "1.9", thetas[-1].ease)
    yield Number("skills m", "50", thetas[0].skills)
    yield Number("tolerance ε", "0.1", PAPER_TASKS[0].tolerance)
    yield Number("tasks with one feasible model", "1", choices.count(1))
    yield Number(
        "tasks with both models feasible",
        "2",
        choices.count(2),
        "The paper gives deadlines for only three of its ten tasks. The other seven are taken as relaxed.",
    )
