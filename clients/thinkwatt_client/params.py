"""Putting a decision's `request_params` into the caller's own request."""

from collections.abc import Mapping
from math import inf
from typing import Any

from thinkwatt_client.engines import ENGINES, Path, Rules, Setting, value_at, with_value, without
from thinkwatt_client.responses import Decision

CAPS: tuple[Path, ...] = (
    *dict.fromkeys(rules.cap for rules in ENGINES.values()),
    ("max_output_tokens",),
    ("n_predict",),
)
_SETTINGS = [(rules, each) for rules in ENGINES.values() for each in (rules.budget, rules.level) if each]
# Engines refuse a request that gives both a budget and a level.
_NESTED_SETTINGS = frozenset(setting.path[-1] for _, setting in _SETTINGS if setting.path[1:])


def apply_decision(decision: Decision, request: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of an engine's request with the decision's parameters merged in. `model` is left to the caller.

    A lower token cap in `request` is kept, and the budget then shrinks to leave room for the answer.
    """
    params = within(decision.request_params, cap_of(request), decision.model)
    for path in rules_of(params).overrides:
        request = without(request, path)
    return merge(request, params)


def rules_of(params: Mapping[str, Any]) -> Rules:
    """Those of the engine in whose dialect the parameters are. Engines that share one share its rules."""
    for rules, setting in _SETTINGS:
        if _is_in(params, setting) and value_at(params, rules.cap) is not None:
            return rules
    return ENGINES["generic"]


def cap_of(request: Mapping[str, Any]) -> float:
    """The lowest cap in any spelling. A negative one is how llama.cpp and Ollama say "none"."""
    cap = inf
    for path in CAPS:
        if path[0] not in request or (value := value_at(request, path)) is None:
            continue
        if isinstance(value, bool) or not isinstance(value, int | float) or value % 1 != 0:
            raise ValueError(f"{'.'.join(path)} must be a whole number")
        if value >= 0:
            cap = min(cap, int(value))
    return cap


def within(params: Mapping[str, Any], cap: float, model: str = "") -> dict[str, Any]:
    """`params` under a cap, of which the answer keeps its room or half, whichever is less."""
    fitted, total, rules = dict(params), cap_of(params), rules_of(params)
    if cap >= total:
        return fitted
    for path in CAPS:
        if value_at(params, path) is not None:
            fitted = with_value(fitted, path, int(cap))
    path = rules.budget.path if rules.budget else ()
    if not path or not isinstance(budget := value_at(params, path), int):
        return fitted
    budgets = rules.budgets_of(model)
    if cap <= budgets.least and budgets.off:
        return thinking_off(fitted, model)
    budget = min(budget, int(cap - min(max(total - budget, 1), (cap + 1) // 2)))
    return with_value(fitted, path, max(budget, budgets.least))


def thinking_off(params: Mapping[str, Any], model: str = "") -> dict[str, Any]:
    rules, left = rules_of(params), dict(params)
    for setting in (rules.budget, rules.level):
        if setting and setting.path:
            left = without(left, setting.path)
    for path, value in rules.budgets_of(model).off.items():
        left = with_value(left, path, value)
    return left


def merge(request: Mapping[str, Any], params: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. A cap in `params` replaces the request's in every spelling."""
    merged = dict(request)
    if cap_of(params) < inf:
        for path in CAPS:
            if len(path) == 1:
                merged.pop(path[0], None)
    return _deep(merged, params)


def _deep(request: Mapping[str, Any], params: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(request)
    for key, value in params.items():
        if isinstance(value, Mapping):
            own = merged.get(key)
            kept = own.items() if isinstance(own, Mapping) else ()
            value = _deep({k: v for k, v in kept if k not in _NESTED_SETTINGS}, value)
        merged[key] = value
    return merged


def _is_in(params: Mapping[str, Any], setting: Setting) -> bool:
    path = setting.path or next(iter(setting.beside), ())
    return bool(path) and path[0] in params and value_at(params, path) is not None
