"""Putting a decision's `request_params` into the caller's own request."""

from collections.abc import Mapping
from math import inf
from typing import Any

from thinkwatt_client.responses import Decision

Path = tuple[str, ...]

_CAPS: tuple[Path, ...] = (
    ("max_tokens",),
    ("max_completion_tokens",),
    ("n_predict",),
    ("generationConfig", "maxOutputTokens"),
    ("options", "num_predict"),
)
_HARD_BUDGETS: tuple[Path, ...] = (
    ("thinking_token_budget",),
    ("thinking_budget_tokens",),
    ("custom_params", "thinking_budget"),
    ("thinking", "budget_tokens"),
)
# Engines refuse a request that gives both a budget and a level.
_SETTINGS = ("budget_tokens", "thinkingBudget", "thinkingLevel")
_LEAST_ANTHROPIC_BUDGET = 1024


def apply_decision(decision: Decision, request: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of an engine's request with the decision's parameters merged in. `model` is left to the caller.

    A lower token cap in `request` is kept, and a hard budget then shrinks to leave room for the answer.
    """
    return merge(request, within(decision.request_params, cap_of(request)))


def cap_of(request: Mapping[str, Any]) -> float:
    """The lowest cap in any spelling. A negative one is how llama.cpp and Ollama say "none"."""
    cap = inf
    for path in _CAPS:
        if (value := _get(request, path)) is None:
            continue
        if isinstance(value, bool) or not isinstance(value, int | float) or value % 1 != 0:
            raise ValueError(f"{'.'.join(path)} must be a whole number")
        if value >= 0:
            cap = min(cap, int(value))
    return cap


def within(params: Mapping[str, Any], cap: float) -> dict[str, Any]:
    """`params` under a cap, of which the answer keeps its room or half, whichever is less."""
    fitted, total = dict(params), cap_of(params)
    if cap >= total:
        return fitted
    for path in _CAPS:
        if _get(params, path) is not None:
            fitted = _put(fitted, path, int(cap))
    for path in _HARD_BUDGETS:
        if isinstance(budget := _get(params, path), int):
            fitted = _put(fitted, path, min(budget, int(cap - min(max(total - budget, 1), (cap + 1) // 2))))
    if (
        budget := _get(fitted, ("thinking", "budget_tokens"))
    ) is not None and budget < _LEAST_ANTHROPIC_BUDGET:
        least = {"type": "enabled", "budget_tokens": _LEAST_ANTHROPIC_BUDGET}
        fitted["thinking"] = least if cap > _LEAST_ANTHROPIC_BUDGET else {"type": "disabled"}
    return fitted


def merge(request: Mapping[str, Any], params: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. A cap in `params` replaces the request's in every spelling."""
    merged = dict(request)
    if cap_of(params) < inf:
        for path in _CAPS:
            if len(path) == 1:
                merged.pop(path[0], None)
    return _deep(merged, params)


def _deep(request: Mapping[str, Any], params: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(request)
    for key, value in params.items():
        if isinstance(value, Mapping):
            own = merged.get(key)
            kept = {k: v for k, v in own.items() if k not in _SETTINGS} if isinstance(own, Mapping) else {}
            value = _deep(kept, value)
        merged[key] = value
    return merged


def _get(table: Any, path: Path) -> Any:
    for key in path:
        table = table.get(key) if isinstance(table, Mapping) else None
    return table


def _put(table: Mapping[str, Any], path: Path, value: int) -> dict[str, Any]:
    return {**table, path[0]: _put(table[path[0]], path[1:], value) if path[1:] else value}
