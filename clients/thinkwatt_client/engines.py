"""Each inference engine's rules, as data. A new engine is one entry of `ENGINES`.

The service spells decisions from this table, and the client fits them into requests. The service's core
imports it, so it imports nothing but the standard library.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

Path = tuple[str, ...]
Params = dict[str, Any]
# The least and the greatest value that is taken, or None if none is.
Allowed = tuple[float, float] | None


@dataclass(frozen=True, slots=True)
class Setting:
    """Where a budget or a level goes, if anywhere, and the constants that go with it."""

    path: Path = ()
    beside: Mapping[Path, object] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Budgets:
    """The budgets that a model takes. `off` is the setting that stops its thinking, if one does."""

    least: int = 0
    most: float = inf
    off: Mapping[Path, object] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Rules:
    cap: Path = ("max_tokens",)
    budget: Setting | None = None
    level: Setting | None = None
    # Whether the engine cuts the thinking at the budget, and whether its usage counts the thinking apart.
    hard: bool = True
    counts_thinking: bool = True
    # By a word in the model's name. The first match counts, and "" matches every name.
    budgets: Mapping[str, Budgets] = field(default_factory=lambda: {"": Budgets()})
    # Other settings that the engine would obey before the decision's.
    overrides: tuple[Path, ...] = ()
    # What must be true for some of its models to think at all, and words in the names that forbid it.
    switch: Path = ()
    switchless: tuple[str, ...] = ()
    refuses: Mapping[str, Allowed] = field(default_factory=dict)
    refuses_while_thinking: Mapping[str, Allowed] = field(default_factory=dict)
    # Of "forced_tool", "tool_turn_without_thinking" and "prefill".
    cannot_think_with: frozenset[str] = frozenset()
    # Whether its settings are those of the Messages API, and so can be sent through it.
    speaks_messages: bool = False
    # Whether a request in the Responses API reaches it as it is, with no chat completion between.
    speaks_responses: bool = False
    # The table of its own API whose keys stand at the top of an OpenAI-shaped request.
    envelope: str | None = None

    def budgets_of(self, model: str) -> Budgets:
        return next(each for word, each in self.budgets.items() if word in model.lower())

    def params(self, setting: Setting, value: int | str, cap: int) -> Params:
        """Engines sometimes ignore a budget, so every dialect has the total cap too."""
        params: Params = {}
        for path, each in (*setting.beside.items(), (setting.path, value), (self.cap, cap)):
            if path:
                params = with_value(params, path, each)
        return params


_SELF_HOSTED_ONLY: dict[str, Allowed] = dict.fromkeys(
    (
        *("min_p", "typical_p", "repetition_penalty", "repeat_penalty", "min_tokens", "ignore_eos"),
        *("stop_token_ids", "skip_special_tokens", "chat_template_kwargs"),
    )
)
_LOGITS: dict[str, Allowed] = dict.fromkeys(
    ("presence_penalty", "frequency_penalty", "logit_bias", "logprobs", "top_logprobs")
)
_EFFORT = Setting(("reasoning_effort",))
_ENABLE_THINKING = ("chat_template_kwargs", "enable_thinking")
_GEMINI_THINKING = ("generationConfig", "thinkingConfig")
_GEMINI_BUDGET = (*_GEMINI_THINKING, "thinkingBudget")

ENGINES: dict[str, Rules] = {
    "generic": Rules(budget=Setting()),
    "vllm": Rules(
        budget=Setting(("thinking_token_budget",)),
        level=_EFFORT,
        overrides=(("chat_template_kwargs", "thinking"), ("chat_template_kwargs", "reasoning_effort")),
        switch=_ENABLE_THINKING,
        switchless=("stral",),  # Mistral's tokenizers take no template arguments.
    ),
    "sglang": Rules(
        budget=Setting(("custom_params", "thinking_budget")), level=_EFFORT, switch=_ENABLE_THINKING
    ),
    "llama.cpp": Rules(
        budget=Setting(("thinking_budget_tokens",)),
        counts_thinking=False,
        overrides=(("reasoning_budget_tokens",), ("reasoning_budget",)),
        switch=_ENABLE_THINKING,
    ),
    "anthropic": Rules(
        budget=Setting(("thinking", "budget_tokens"), {("thinking", "type"): "enabled"}),
        level=Setting(("output_config", "effort"), {("thinking", "type"): "adaptive"}),
        budgets={"": Budgets(1024, off={("thinking", "type"): "disabled"})},
        refuses=_SELF_HOSTED_ONLY | _LOGITS | {"seed": None, "temperature": (0, 1)},
        refuses_while_thinking={"temperature": (1, 1), "top_p": (0.95, 1), "top_k": None},
        cannot_think_with=frozenset({"forced_tool", "tool_turn_without_thinking", "prefill"}),
        speaks_messages=True,
    ),
    "gemini": Rules(
        cap=("generationConfig", "maxOutputTokens"),
        budget=Setting(_GEMINI_BUDGET),
        level=Setting((*_GEMINI_THINKING, "thinkingLevel")),
        hard=False,
        budgets={
            "lite": Budgets(512, 24_576, {_GEMINI_BUDGET: 0}),
            "pro": Budgets(128, 32_768),
            "": Budgets(0, 24_576),
        },
        refuses=_SELF_HOSTED_ONLY,
        envelope="generationConfig",
    ),
    "openai": Rules(
        cap=("max_completion_tokens",),
        level=_EFFORT,
        overrides=(("reasoning", "effort"),),
        refuses=_SELF_HOSTED_ONLY | {"top_k": None},
        refuses_while_thinking=_LOGITS | {"temperature": (1, 1), "top_p": (1, 1), "stop": None},
        speaks_responses=True,
    ),
    "ollama": Rules(
        cap=("options", "num_predict"),
        budget=Setting(beside={("think",): True}),
        level=Setting(("think",)),
        hard=False,
        counts_thinking=False,
        envelope="options",
    ),
}


def value_at(table: object, path: Path) -> Any:
    for key in path:
        table = table.get(key) if isinstance(table, Mapping) else None
    return table


def with_value(table: object, path: Path, value: object) -> Params:
    """A copy, in which only the tables along the path are new."""
    own = table if isinstance(table, Mapping) else {}
    return {**own, path[0]: with_value(own.get(path[0]), path[1:], value) if path[1:] else value}


def without(table: Mapping[str, Any], path: Path) -> Params:
    """A copy that lacks the path, and any table that held nothing else."""
    rest = dict(table)
    if not path[1:]:
        rest.pop(path[0], None)
    elif isinstance(inner := rest.get(path[0]), Mapping):
        rest[path[0]] = without(inner, path[1:])
        if inner and not rest[path[0]]:
            del rest[path[0]]
    return rest
