"""A request for work, and one way of serving it."""

from msgspec import Struct

from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.engines import Engine

MAX_DEADLINE_S = 1e15


class Task(Struct, frozen=True, gc=False, array_like=True):
    """The paper's (θ, λ, ε). `task_class` may stand in for `theta`; `models` restricts the choice.

    `max_tokens` is the caller's own cap on all that is generated. A pinned task gives it with a `model`: the
    caller has chosen, nothing is promised, and `tolerance` is 1. `prompt_checksum` is set if the class was
    found from a prompt.
    """

    theta: Theta | None
    deadline_s: float
    tolerance: float
    prompt_tokens: int = 0
    task_class: str | None = None
    defer: bool = False
    models: tuple[str, ...] | None = None
    best_effort: bool = False
    model: str | None = None
    max_tokens: int | None = None
    inputs: tuple[str, ...] = ()
    prompt_checksum: int | None = None

    def answer_room(self, engine: Engine) -> int:
        """The tokens allowed beyond the budget. A pinned task's budget covers its answer."""
        return 0 if self.model else engine.answer_tokens


class Option(Struct, frozen=True, gc=False, array_like=True):
    """One model at one budget.

    `thinking_time_s` and `tau_slots` cover the prompt, the whole budget and the answer's room.
    `energy_j` is what is ranked and booked: that of `expected_tokens`, and the dispatcher's own.
    `baseline_j`, on a chosen option, is what the task would take at least on the largest model.
    """

    model: str
    token_budget: int
    expected_tokens: float
    thinking_time_s: float
    tau_slots: int
    energy_j: float
    success_probability: float
    misses: tuple[str, ...] = ()
    baseline_j: float = 0.0


class Corrections(Struct):
    """Factors on the catalog's figures, learned from settlements; a missing one is 1.

    `tokens` and `success` are keyed by class and model, and a bare θ has the class "". `lengths` is the
    share of its `max_tokens` that a pinned task uses, keyed by `length_key`.
    """

    time: dict[str, float] = {}
    energy: dict[str, float] = {}
    tokens: dict[tuple[str, str], float] = {}
    success: dict[tuple[str, str], float] = {}
    lengths: dict[tuple[str, int], float] = {}


def length_key(model: str, max_tokens: int) -> tuple[str, int]:
    """Callers with very different caps send different work, so each doubling is learned apart."""
    return model, max_tokens.bit_length()
