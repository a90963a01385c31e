"""A thinking budget in each inference engine's dialect."""

from collections.abc import Callable
from functools import partial

from msgspec import Struct

from thinkwatt_client.engines import ENGINES

Params = dict[str, object]

# From the budget, or the name of an effort level, and the total cap.
BY_TOKENS: dict[str, Callable[[int, int], Params]] = {
    name: partial(rules.params, rules.budget) for name, rules in ENGINES.items() if rules.budget
}
BY_LEVEL: dict[str, Callable[[str, int], Params]] = {
    name: partial(rules.params, rules.level) for name, rules in ENGINES.items() if rules.level
}


class Engine(Struct, frozen=True):
    """How a model is served. `answer_tokens` is the room left for the answer after the thinking.

    `levels`, if any, are the only budgets that the engine takes: (tokens, the level's name), ascending.
    """

    name: str = "generic"
    answer_tokens: int = 0
    min_token_budget: int = 0
    levels: tuple[tuple[int, str], ...] = ()

    @property
    def soft(self) -> bool:
        """Whether the engine takes the budget only as a hint."""
        return bool(self.levels) or not ENGINES[self.name].hard

    def budget_at_least(self, tokens: int) -> int | None:
        """The smallest budget that the engine takes from `tokens` up, if any."""
        if not self.levels:
            return tokens if tokens > self.min_token_budget else self.min_token_budget
        for budget, _ in self.levels:
            if budget >= tokens:
                return budget
        return None

    def budget_at_most(self, tokens: int) -> int | None:
        """The largest budget that the engine takes up to `tokens`, if any."""
        if not self.levels:
            return tokens if tokens >= self.min_token_budget else None
        for budget, _ in reversed(self.levels):
            if budget <= tokens:
                return budget
        return None

    def request_params(self, token_budget: int) -> Params:
        """What to merge into the engine's request. A budget between two levels gets the higher."""
        cap = token_budget + self.answer_tokens
        if not self.levels:
            return BY_TOKENS[self.name](token_budget, cap)
        level = next((name for budget, name in self.levels if budget >= token_budget), self.levels[-1][1])
        return BY_LEVEL[self.name](level, cap)
