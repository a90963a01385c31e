"""Rewriting a request so that it keeps to a decision, and saying where it cannot."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

from thinkwatt_client.engines import ENGINES, Allowed, Params, Path, Rules, value_at, with_value, without
from thinkwatt_client.gateway.needs import Api, features_of
from thinkwatt_client.gateway.needs import callers_cap as callers_cap
from thinkwatt_client.gateway.prompt import measure
from thinkwatt_client.params import CAPS, cap_of, merge, rules_of, thinking_off, within
from thinkwatt_client.responses import Decision


@dataclass(frozen=True, slots=True)
class Target:
    """What is known of a model beyond its engine's rules. `name` is the vendor's, where that is known.

    `refuses` are the settings that the gateway would not put into a chat completion for it.
    """

    name: str = ""
    context_tokens: float = inf
    output_tokens: float = inf
    unreadable: frozenset[str] = frozenset()
    takes_tools: bool = True
    takes_hard_budget: bool = True
    refuses: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Rewritten:
    """`misses` are a settlement's. `adjusted` names the settings that were dropped or turned off."""

    request: dict[str, Any]
    misses: set[str] = field(default_factory=set)
    adjusted: set[str] = field(default_factory=set)


def _at_the_top(rules: Rules, path: Path) -> Path:
    return path[1:] if path[0] == rules.envelope else path


# Settings that do not shape the answer. To drop one is no miss, and no reason to choose another model.
HINTS = frozenset({"prompt_cache_key", "prompt_cache_retention", "safety_identifier", "service_tier"})
# Nor does a setting at the value that turns it off, which many SDKs send unasked.
_NEUTRAL: dict[str, tuple[object, ...]] = {
    **dict.fromkeys(("presence_penalty", "frequency_penalty", "min_p", "min_tokens", "top_logprobs"), (0,)),
    **dict.fromkeys(("temperature", "top_p", "typical_p", "repetition_penalty", "repeat_penalty"), (1,)),
    **dict.fromkeys(("stop", "stop_token_ids", "logit_bias", "chat_template_kwargs"), ([], {})),
    **dict.fromkeys(("logprobs", "ignore_eos"), (False,)),
    "parallel_tool_calls": (True,),
    "top_k": (0, -1),
}
_GENERIC = ENGINES["generic"]
# Every engine's way to set the thinking, since a gateway translates each into the others.
_THINKING = frozenset(
    _at_the_top(rules, path)
    for rules in ENGINES.values()
    for setting in (rules.budget, rules.level)
    if setting
    for path in (setting.path, *setting.beside, *rules.overrides, rules.switch)
    if path
)
_THINKING_KEYS = frozenset(path[0] for path in _THINKING)
_DISPLAY = ("thinking", "display")
_NO_CAP = 2**62
_CAP_KEYS = frozenset(path[0] for path in CAPS if not path[1:])


def rewritten(
    request: Mapping[str, Any],
    api: Api,
    params: Mapping[str, Any],
    target: Target = Target(),
    *,
    cap: float | None = None,
    prompt_tokens: int = 0,
) -> Rewritten:
    """A copy of an OpenAI- or Anthropic-shaped request with a decision's `request_params` in force.

    `cap` is the caller's own, where the request has since gained a deployment's. `model` is not set.
    """
    if not params:
        return Rewritten(dict(request))
    rules, cap = rules_of(params), callers_cap(request) if cap is None else cap
    fitted, total = _fitted(params, target, cap, prompt_tokens)
    misses = {"token_cap"} if fitted != params or total != cap_of(params) else set()
    adjusted = set()
    if _obstacles(request, rules):
        fitted, adjusted = thinking_off(fitted, target.name), {"thinking"}
    thinking = rules_of(fitted) is rules
    dropped = _refused(request, api, rules, target, thinking)
    if adjusted or _losses(dropped):
        misses.add("adjusted")
    adjusted |= dropped.keys()

    own = _gathered(request, {*dropped, *fitted, *_THINKING_KEYS, *_CAP_KEYS})
    own = {key: value for key, value in own.items() if key not in dropped and key not in _CAP_KEYS}
    if rules is _GENERIC:
        # How this engine's thinking is set is not known, so a setting of the caller's stays.
        holds = all(value_at(own, path) in (None, True) for path in _THINKING if path[0] in own)
        own = own if holds or total == inf else _leaving_room(own, int(total))
    elif carries(api, params):
        holds = target.takes_hard_budget or not _has_budget(fitted)
        settings = _spelled(fitted, rules, api, target)
        if thinking and rules.speaks_messages and (display := value_at(own, _DISPLAY)):
            settings = with_value(settings, _DISPLAY, display)
        own = merge(_without_thinking(own), settings)
    else:
        holds, own = False, _without_thinking(own)
    if total < inf:
        own[_cap_key(rules, api)] = int(total)
    if not holds:
        misses.add("soft_budget")
    return Rewritten(own, misses, adjusted)


def adjustments(request: Mapping[str, Any], api: Api, rules: Rules, target: Target) -> set[str]:
    """What in the request the model could not take while it thinks."""
    return _obstacles(request, rules) | _losses(_refused(request, api, rules, target, thinking=True))


def carries(api: Api, params: Mapping[str, Any]) -> bool:
    """Whether the API has a place for the parameters. Engines ignore a budget on their Responses API."""
    if api == "responses":
        return params.keys() <= {"reasoning_effort", *_CAP_KEYS}
    return api != "messages" or rules_of(params).speaks_messages or params.keys() <= _CAP_KEYS


def ask_for_usage(request: dict[str, Any]) -> bool:
    """Streams report usage only on request. Returns whether the caller is to be spared that chunk."""
    options = request.get("stream_options")
    options = options if isinstance(options, Mapping) else {}
    if not request.get("stream") or options.get("include_usage"):
        return False
    request["stream_options"] = {**options, "include_usage": True}
    return True


def with_own_params(request: Mapping[str, Any], api: Api, params: Mapping[str, Any], cap: float) -> Params:
    """A copy with an operator's parameters, such as a fallback's, merged in under the caller's cap."""
    fitted = within(params, cap)
    if api in ("responses", "messages") and (total := cap_of(fitted)) < inf:
        fitted = {k: v for k, v in fitted.items() if k not in _CAP_KEYS} | {_cap_key(_GENERIC, api): total}
    return merge(_gathered(request, {*fitted, *_CAP_KEYS}), fitted)


def prompt_tokens(request: Mapping[str, Any]) -> int:
    return measure(request)[0]


def follow(request: dict[str, Any], decision: Decision) -> bool:
    """Rewrite a chat completion in place, with the decision's parameters and no others.

    Returns whether the caller's own cap is below the decision's.
    """
    result = rewritten(request, "chat", decision.request_params, Target(decision.model))
    switch = rules_of(decision.request_params).switch
    request.clear()
    request.update(without(result.request, switch) if switch else result.request, model=decision.model)
    return "token_cap" in result.misses


def fall_back(request: dict[str, Any], model: str, params: Mapping[str, Any]) -> None:
    merged = with_own_params(request, "chat", params, callers_cap(request))
    request.clear()
    request.update(merged, model=model)


def _has_budget(params: Mapping[str, Any]) -> bool:
    setting = rules_of(params).budget
    return bool(setting and setting.path and value_at(params, setting.path) is not None)


def _fitted(
    params: Mapping[str, Any], target: Target, cap: float, prompt_tokens: int
) -> tuple[Params, float]:
    """The parameters within every limit, and the total cap to send."""
    rules, room = rules_of(params), target.context_tokens - prompt_tokens
    limit = min(cap, target.output_tokens, cap_of(params))
    fitted = within(params, min(limit, room) if room >= 1 else limit, target.name)
    if rules.budget and _has_budget(fitted):
        budgets, path = rules.budgets_of(target.name), rules.budget.path
        if budget := value_at(fitted, path):
            fitted = with_value(fitted, path, min(max(budget, budgets.least), budgets.most))
    # The prompt's size is only an estimate, so near the window the engine is left to stop by itself.
    return fitted, cap if room < limit else limit


def _leaving_room(request: Params, total: int) -> Params:
    """With the caller's own budget cut to half of the cap, if it is more."""
    return without(within(request | {"max_tokens": _NO_CAP}, total), ("max_tokens",))


def _obstacles(request: Mapping[str, Any], rules: Rules) -> set[str]:
    return features_of(request) & rules.cannot_think_with if rules.cannot_think_with else set()


def _refused(request: Mapping[str, Any], api: Api, rules: Rules, target: Target, thinking: bool) -> Params:
    limits = {**rules.refuses, **(rules.refuses_while_thinking if thinking else {})}
    if not (api == "responses" and rules.speaks_responses):
        limits |= dict.fromkeys(target.refuses)
    if not limits:
        return {}
    given = _gathered(request, limits)
    return {
        key: given[key] for key in limits.keys() & given.keys() if not _is_allowed(given[key], limits[key])
    }


def _losses(dropped: Params) -> set[str]:
    """Those of the dropped settings that would have shaped the answer."""
    return {key for key, value in dropped.items() if key not in HINTS and value not in _NEUTRAL.get(key, ())}


def _is_allowed(value: object, allowed: Allowed) -> bool:
    if value is None:
        return True
    return allowed is not None and isinstance(value, int | float) and allowed[0] <= value <= allowed[1]


def _gathered(request: Mapping[str, Any], keys: Iterable[str]) -> Params:
    """LiteLLM lets `extra_body` override the rest, so whatever may contend is moved out of it."""
    if not isinstance(extra := request.get("extra_body"), Mapping):
        return dict(request)
    moved = extra.keys() & keys
    rest = {key: value for key, value in extra.items() if key not in moved}
    others = {key: value for key, value in request.items() if key != "extra_body"}
    return others | {key: extra[key] for key in moved} | ({"extra_body": rest} if rest else {})


def _without_thinking(request: Params) -> Params:
    for path in _THINKING:
        if path[0] in request:
            request = without(request, path)
    # What is left of these, such as how to display the thinking, is refused without its type.
    request.pop("thinking", None)
    return request


def _spelled(params: Params, rules: Rules, api: Api, target: Target) -> Params:
    """The thinking settings alone, as the API takes them."""
    settings = without(params, rules.cap)
    if api == "responses":
        return {"reasoning": {"effort": settings["reasoning_effort"]}}
    settings |= settings.pop(rules.envelope or "", {})
    # An effort level turns the thinking on by itself.
    if rules.switch and _has_budget(params) and not any(w in target.name.lower() for w in rules.switchless):
        settings = with_value(settings, rules.switch, True)
    return settings


def _cap_key(rules: Rules, api: Api) -> str:
    if api == "responses":
        return "max_output_tokens"
    return rules.cap[0] if api == "chat" and not rules.cap[1:] else "max_tokens"
