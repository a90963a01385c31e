"""How many tokens a reply says were generated, in each engine's shape."""

from collections.abc import Mapping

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


def usage_of(reply: object) -> Report | None:
    """From a reply or a chunk of a stream, as JSON or as an SDK's object. None if it holds no usage."""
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


def _count(usage: object, paths: tuple[str, ...]) -> int | None:
    for path in paths:
        if type(value := _follow(usage, path)) is int and value >= 0:
            return value
    return None


def _follow(value: object, path: str) -> object:
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    return value
