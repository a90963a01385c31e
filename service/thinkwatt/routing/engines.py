"""A thinking budget in each inference engine's dialect."""

from collections.abc import Callable

from msgspec import Struct

Params = dict[str, object]

# From the budget and the total cap. Engines sometimes ignore a budget, so every dialect has the cap too.
BY_TOKENS: dict[str, Callable[[int, int], Params]] = {
    "generic": lambda budget, cap: {"max_tokens": cap},
    "vllm": lambda budget, cap: {"thinking_token_budget": budget, "max_tokens": cap},
    "sglang": lambda budget, cap: {"custom_params": {"thinking_budget": budget}, "max_tokens": cap},
    "llama.cpp": lambda budget, cap: {"thinking_budget_tokens": budget, "max_tokens": cap},
    "anthropic": lambda budget, cap: {
        "thinking": {"type": "enabled", "budget_tokens": budget},
        "max_tokens": cap,
    },
    "gemini": lambda budget, cap: {
        "generationConfig": {"thinkingConfig": {"thinkingBudget": budget}, "maxOutputTokens": cap}
    },
    "ollama": lambda budget, cap: {"think": True, "options": {"num_predict": cap}},
}

# From the name of an effort level and the total cap.
BY_LEVEL: dict[str, Callable[[str, int], Params]] = {
    "vllm": lambda level, cap: {"reasoning_effort": level, "max_tokens": cap},
    "sglang": lambda level, cap: {"reasoning_effort": level, "max_tokens": cap},
    "anthropic": lambda level, cap: {
        "thinking": {"type": "adaptive"},
        "output_config": {"effort": level},
        "max_tokens": cap,
    },
    "gemini": lambda level, cap: {
        "generationConfig": {"thinkingConfig": {"thinkingLevel": level}, "maxOutputTokens": cap}
    },
    "openai": lambda level, cap: {"reasoning_effort": level, "max_completion_tokens": cap},
    "ollama": lambda level, cap: {"think": level, "options": {"num_predict": cap}},
}

# Gemini's budget only guides the model, and Ollama has none.
_NEVER_CUT = ("gemini", "ollama")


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
        return bool(self.levels) or self.name in _NEVER_CUT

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
