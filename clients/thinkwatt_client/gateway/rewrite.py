"""Reading and rewriting a chat completion request as LiteLLM holds it."""

from collections.abc import Mapping
from math import inf
from typing import Any

from thinkwatt_client.params import cap_of, merge, within
from thinkwatt_client.responses import Decision

_CHARACTERS_PER_TOKEN = 4
# LiteLLM turns these into the engine's own setting, where they would contend with the decision's.
_CALLERS_THINKING = ("reasoning_effort", "thinking")


def prompt_tokens(request: Mapping[str, Any]) -> int:
    """Estimated from the length of the text, since the tokenizer depends on a model not yet chosen."""
    messages = request.get("messages")
    characters = len(str(request.get("tools") or ""))
    for message in messages if isinstance(messages, list) else ():
        content = message.get("content") if isinstance(message, Mapping) else None
        for part in content if isinstance(content, list) else [content]:
            text = part.get("text") if isinstance(part, Mapping) else part
            characters += len(text) if isinstance(text, str) else 0
    return -(-characters // _CHARACTERS_PER_TOKEN)


def callers_cap(request: Mapping[str, Any]) -> float:
    extra = request.get("extra_body")
    return min(cap_of(request), cap_of(extra) if isinstance(extra, Mapping) else inf)


def follow(request: dict[str, Any], decision: Decision) -> bool:
    """Rewrite the request in place. Returns whether the caller's own cap is below the decision's."""
    cap = callers_cap(request)
    params = _flattened(within(decision.request_params, cap))
    _rewrite(request, decision.model, params, () if params.keys() == {"max_tokens"} else _CALLERS_THINKING)
    return cap < cap_of(decision.request_params)


def fall_back(request: dict[str, Any], model: str, params: Mapping[str, Any]) -> None:
    _rewrite(request, model, within(params, callers_cap(request)), ())


def ask_for_usage(request: dict[str, Any]) -> bool:
    """Streams report usage only on request. Returns whether the caller is to be spared that chunk."""
    options = request.get("stream_options")
    options = options if isinstance(options, Mapping) else {}
    if not request.get("stream") or options.get("include_usage"):
        return False
    request["stream_options"] = {**options, "include_usage": True}
    return True


def _flattened(params: dict[str, Any]) -> dict[str, Any]:
    """LiteLLM builds Gemini's and Ollama's nested tables itself, from keys at the top."""
    if gemini := params.pop("generationConfig", None):
        return params | {"thinkingConfig": gemini["thinkingConfig"], "max_tokens": gemini["maxOutputTokens"]}
    if ollama := params.pop("options", None):
        return params | {"max_tokens": ollama["num_predict"]}
    return params


def _rewrite(
    request: dict[str, Any], model: str, params: Mapping[str, Any], dropped: tuple[str, ...]
) -> None:
    given = dict(request)
    if isinstance(extra := given.get("extra_body"), Mapping):
        # LiteLLM lets `extra_body` override the rest, so whatever contends is moved out of it.
        moved = {*params, *dropped, "max_tokens", "max_completion_tokens", "n_predict"} & extra.keys()
        given |= {key: extra[key] for key in moved}
        given["extra_body"] = {key: value for key, value in extra.items() if key not in moved}
    # The parameters go at the top: in `extra_body` they would displace the deployment's own.
    merged = merge({key: value for key, value in given.items() if key not in dropped}, params)
    request.clear()
    request.update(merged, model=model)
