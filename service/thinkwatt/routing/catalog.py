"""The models on offer and the kinds of task that they have been measured on."""

from bisect import bisect_left, bisect_right
from math import floor

from msgspec import Struct

from thinkwatt.routing.batching import Batching
from thinkwatt.routing.cost import Cost, Hardware, shape_cost
from thinkwatt.routing.engines import Engine
from thinkwatt.routing.laws import MAX_TOKENS, Laws

# A deadline of 0.3 s holds three slots of 0.1 s, whatever binary fractions make of it.
SLOT_ROUNDING = 1e-9


class Model(Struct, frozen=True):
    """`loss` places the model on the paper's scale; without one it serves no task given by θ.

    A model with servers has `batching`, and its `cost` is then the best case. One with no `inputs` or
    `context_tokens` is taken to accept any request.
    """

    name: str
    cost: Cost
    loss: float | None = None
    engine: Engine = Engine()
    max_token_budget: int = MAX_TOKENS
    max_concurrent: int | None = None
    batching: Batching | None = None
    context_tokens: int | None = None
    inputs: tuple[str, ...] | None = None


class Theta(Struct, frozen=True, gc=False, array_like=True):
    """The paper's θ = (l, m). A higher `ease` is an easier task."""

    ease: float
    skills: int


class Curve(Struct, frozen=True):
    """What one model achieved on one class, at rising budgets.

    `success` holds lower confidence bounds and never falls. Between budgets, the lower one's promise
    stands. `expected_tokens` and `tokens_sd` describe all that a run generates, answer included.
    """

    budgets: tuple[int, ...]
    success: tuple[float, ...]
    expected_tokens: tuple[float, ...]
    tokens_sd: tuple[float, ...]
    samples: int

    def least_budget(self, success: float) -> int | None:
        # The slack lets a bound written as 0.7 meet a tolerance of 0.3.
        index = bisect_left(self.success, success - 1e-12)
        return self.budgets[index] if index < len(self.budgets) else None

    def success_at(self, token_budget: int) -> float:
        index = bisect_right(self.budgets, token_budget)
        return self.success[index - 1] if index else 0.0

    def tokens_at(self, token_budget: int) -> tuple[float, float]:
        """The mean and deviation of tokens, from the first measured budget that is not smaller."""
        index = min(bisect_left(self.budgets, token_budget), len(self.budgets) - 1)
        return self.expected_tokens[index], self.tokens_sd[index]


class TaskClass(Struct, frozen=True):
    """A name for a θ, or for curves measured by model."""

    name: str
    theta: Theta | None = None
    curves: dict[str, Curve] = {}


class Catalog(Struct, frozen=True):
    """All that routing depends on. The dispatcher's latency and energy are the paper's ξ and E_self."""

    models: dict[str, Model]
    classes: dict[str, TaskClass] = {}
    default_class: str | None = None
    laws: Laws = Laws()
    slot_s: float = 1.0
    dispatcher_latency_s: float = 0.0
    dispatcher_energy_j: float = 0.0

    def slots_within(self, deadline_s: float) -> int:
        return floor((deadline_s - self.dispatcher_latency_s) / self.slot_s + SLOT_ROUNDING)


PAPER_SHAPES = {"paper-1b": (1e9, 48, 2048), "paper-10b": (1e10, 48, 2048)}


def paper_catalog() -> Catalog:
    return Catalog(
        {
            name: Model(name, shape_cost(*shape, Hardware()), Laws().loss(shape[0]))
            for name, shape in PAPER_SHAPES.items()
        }
    )
