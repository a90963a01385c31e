"""How many tokens a reply says were read and generated, in each engine's shape."""

from collections.abc import Mapping
from typing import Any

from thinkwatt_client.requests import Report

# Where the counts stand: a chat completion or Anthropic's message, a stream's last event in OpenAI's
# Responses API, Gemini over REST and in its SDK, and Ollama's own API (or a usage object given bare).
_HOLDERS = ("usage", "response.usage", "usageMetadata", "usage_metadata", "")
_TOTALS = ("completion_tokens", "output_tokens", "eval_count")
_REASONING = (
    "completion_tokens_details.reasoning_tokens",
    "output_tokens_details.reasoning_tokens",
    "output_tokens_details.thinking_tokens",
    "reasoning_tokens",
)
_GEMINI_ANSWER = ("candidatesTokenCount", "candidates_token_count")
_GEMINI_THOUGHTS = ("thoughtsTokenCount", "thoughts_token_count")
_PROMPT = ("prompt_tokens", "input_tokens", "promptTokenCount", "prompt_token_count", "prompt_eval_count")
_CACHED = (
    "prompt_tokens_details.cached_tokens",
    "input_tokens_details.cached_tokens",
    "cache_read_input_tokens",
    "cachedContentTokenCount",
    "cached_content_token_count",
)
_ANTHROPIC_CACHE = ("cache_read_input_tokens", "cache_creation_input_tokens")
# A reply with none of these has no count, which is so for all but one chunk of a stream.
_TOP_KEYS = frozenset(
    path.partition(".")[0]
    for path in ("message", *_HOLDERS, *_TOTALS, *_GEMINI_ANSWER, *_GEMINI_THOUGHTS, *_PROMPT)
)


def usage_of(reply: object) -> Report | None:
    """From a reply or a chunk of a stream, as JSON or as an SDK's object. None if it holds no usage."""
    if _has_no_count(reply := fields_of(reply)):
        return None
    for holder in _HOLDERS:
        usage = _follow(reply, holder) if holder else reply
        if usage is None:
            continue
        tokens, reasoning = _count(usage, _TOTALS), _count(usage, _REASONING)
        if tokens is None:
            # Gemini alone counts the thinking apart from the answer.
            answer, reasoning = _count(usage, _GEMINI_ANSWER), _count(usage, _GEMINI_THOUGHTS)
            if answer is None and reasoning is None:
                continue
            tokens = (answer or 0) + (reasoning or 0)
        return {"tokens": tokens} if reasoning is None else {"tokens": tokens, "reasoning_tokens": reasoning}
    return None


def prompt_usage_of(reply: object) -> Report:
    """The whole prompt's tokens and the cached ones among them, as far as the reply counts them."""
    if _has_no_count(reply := fields_of(reply)):
        return {}
    # Anthropic's stream counts the prompt in the message of its first event.
    for holder in ("message.usage", *_HOLDERS):
        usage = _follow(reply, holder) if holder else reply
        if usage is None or (prompt := _count(usage, _PROMPT)) is None:
            continue
        if _follow(usage, "prompt_tokens") is None:
            # Anthropic alone leaves out of its count what it read from the cache or wrote to it.
            prompt += sum(_count(usage, (path,)) or 0 for path in _ANTHROPIC_CACHE)
        # No prompt is empty: a gateway writes 0 where its engine gave no count.
        if prompt:
            return {"prompt_tokens": prompt, "cached_tokens": min(_count(usage, _CACHED) or 0, prompt)}
    return {}


def fields_of(value: Any) -> Any:
    """A pydantic model's fields as a dict, since asking it for one that it lacks is slow. Else the value."""
    if type(value) is dict or not hasattr(type(value), "__pydantic_extra__"):
        return value
    return vars(value) | (value.__pydantic_extra__ or {})


def _has_no_count(reply: object) -> bool:
    return type(reply) is dict and _TOP_KEYS.isdisjoint(reply)


def _count(usage: object, paths: tuple[str, ...]) -> int | None:
    for path in paths:
        if type(value := _follow(usage, path)) is int and value >= 0:
            return value
    return None


def _follow(value: object, path: str) -> object:
    for name in path.split("."):
        if value is None:
            break
        value = value.get(name) if isinstance(value, (dict, Mapping)) else getattr(value, name, None)
        value = fields_of(value)
    return value
