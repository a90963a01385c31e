"""LiteLLM's fallbacks and retries, for a request whose `model` is no longer the alias that it named."""

from collections.abc import Mapping
from typing import Any

from litellm.proxy import proxy_server

_FALLBACKS = ("fallbacks", "context_window_fallbacks", "content_policy_fallbacks")
_POLICIES = "model_group_retry_policy"


def carry_over_fallbacks(data: dict[str, Any], alias: str, model: str) -> None:
    """Those keyed on the alias come first, and then the model's own."""
    for kind in _FALLBACKS:
        entries = _in_force(data, kind)
        if isinstance(entries, list) and (chain := _chain(entries, alias)):
            data[kind] = [{model: chain + [m for m in _chain(entries, model) if m not in chain]}, *entries]


def retry_a_refusal(data: dict[str, Any], alias: str, model: str) -> None:
    """Have a 400 tried once more, which the plug-in then sends to another model, or as it came."""
    policy = _own_policy(data, alias, model)
    # A policy's general figure would otherwise count for this kind of bad request too.
    policy.setdefault("ContentPolicyViolationErrorRetries", policy.get("BadRequestErrorRetries") or 0)
    policy["BadRequestErrorRetries"] = policy.get("BadRequestErrorRetries") or 1


def retry_a_missing_key(data: dict[str, Any], alias: str, model: str) -> None:
    """Have a 401 tried once more, which the plug-in then sends to a deployment that has a key."""
    policy = _own_policy(data, alias, model)
    policy["AuthenticationErrorRetries"] = policy.get("AuthenticationErrorRetries") or 1


def _own_policy(data: dict[str, Any], alias: str, model: str) -> dict[str, Any]:
    """A copy of the retry policy in force, which holds for this request alone."""
    policies = _in_force(data, _POLICIES) or {}
    found = policies.get(alias) or policies.get(model) or _in_force(data, "retry_policy") or {}
    policy = dict(found) if isinstance(found, Mapping) else found.model_dump(exclude_none=True)
    data[_POLICIES] = {**policies, alias: policy, model: policy}
    return policy


def _in_force(data: Mapping[str, Any], setting: str) -> Any:
    """The request's own, else that of its key or team, else the router's."""
    for table in (data, data.get("router_settings_override") or {}):
        if table.get(setting) is not None:
            return table[setting]
    return getattr(proxy_server.llm_router, setting, None)


def _chain(entries: list[Any], model: str) -> list[Any]:
    chains = (each.get(model) for each in entries if isinstance(each, Mapping))
    return next((list(each) for each in chains if isinstance(each, list)), [])
