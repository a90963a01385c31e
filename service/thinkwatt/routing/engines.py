"""A thinking budget in each inference engine's dialect."""

from msgspec import Struct


class Engine(Struct, frozen=True):
    """How a model is served. `answer_tokens` is the room left for the answer after the thinking."""

    name: str = "generic"
    answer_tokens: int = 0

    @property
    def soft(self) -> bool:
        """Whether the engine takes the budget only as a hint."""
        return False

    def budget_at_least(self, tokens: int) -> int | None:
        """The smallest budget that the engine takes from `tokens` up, if any."""
        return tokens

    def budget_at_most(self, tokens: int) -> int | None:
        """The largest budget that the engine takes up to `tokens`, if any."""
        return tokens

    def request_params(self, token_budget: int) -> dict[str, object]:
        return {"max_tokens": token_budget + self.answer_tokens}
