"""What a request asks of a model, read from any of the APIs' shapes."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, inf
from typing import Any, Literal

from thinkwatt_client.gateway.prompt import measure
from thinkwatt_client.params import cap_of
from thinkwatt_client.requests import Task

Api = Literal["chat", "completions", "responses", "messages", "embeddings"]

_PROMPT_MARGIN = 1.1
_FREE_CHOICES = (None, "auto", "none")
_SIGNATURES = {"thinking": "signature", "redacted_thinking": "data", "reasoning": "encrypted_content"}


@dataclass(frozen=True, slots=True)
class Needs:
    """`media` are the inputs other than text. `cap` is the caller's own, for each of `answers`."""

    api: Api
    prompt_tokens: int
    media: frozenset[str]
    cap: float
    answers: int

    @property
    def prompt_bound(self) -> int:
        """The size to allow for in a window, since `prompt_tokens` is an estimate."""
        return ceil(self.prompt_tokens * _PROMPT_MARGIN)

    def task(self, asked: Task) -> Task:
        """The task for this request. Raises ValueError if it is routed, and no budget could suit it."""
        task: Task = {**asked, "prompt_tokens": self.prompt_tokens}
        if self.media:
            task["inputs"] = ["text", *sorted(self.media)]
        if task.get("model") is not None:
            # A pinned request is not changed, so its own cap is the one that holds.
            each = self.cap if self.cap < inf else task.get("max_tokens") or 1
            task["max_tokens"] = 1 if self.api == "embeddings" else max(int(each), 1) * self.answers
        elif self.api == "embeddings":
            raise ValueError("an embedding has no thinking to budget; use a pinned alias")
        elif self.answers > 1:
            raise ValueError("a budget is for one answer; send a request for each, with n left at 1")
        return task


def needs_of(request: Mapping[str, Any], api: Api) -> Needs:
    """Raises ValueError, naming the field, if a cap or `n` is no whole number."""
    answers = 1 if request.get("n") is None else request["n"]
    if type(answers) is not int or answers < 1:
        raise ValueError("n must be a whole number, 1 or more")
    if api == "completions" and isinstance(prompts := request.get("prompt"), list):
        answers *= sum(not isinstance(each, int) for each in prompts) or 1
    return Needs(api, *measure(request), callers_cap(request), answers)


def callers_cap(request: Mapping[str, Any]) -> float:
    extra = request.get("extra_body")
    return min(cap_of(request), cap_of(extra) if isinstance(extra, Mapping) else inf)


def features_of(request: Mapping[str, Any]) -> set[str]:
    """Those of the request's features with which some engine cannot think."""
    features = set()
    choice = request.get("tool_choice") or request.get("function_call")
    if (choice.get("mode", choice.get("type", "tool")) if isinstance(choice, dict) else choice) not in (
        _FREE_CHOICES
    ):
        features.add("forced_tool")
    items = request.get("messages") or request.get("input")
    turn = _open_turn(items if isinstance(items, list) else [])
    if any("call" in each for each in turn) and not any("thinking" in each for each in turn):
        features.add("tool_turn_without_thinking")
    if turn and "assistant" in turn[0] and "call" not in turn[0]:
        features.add("prefill")
    return features


def _open_turn(items: list[Any]) -> list[set[str]]:
    """What each item since the user last spoke holds, latest first. A tool's result is not the user's."""
    turn = []
    for item in reversed(items):
        if not isinstance(item, dict):
            break
        content = item.get("content")
        blocks = [each for each in content if isinstance(each, dict)] if isinstance(content, list) else []
        kinds = {str(each.get("type")) for each in (item, *blocks)}
        if item.get("role") == "user" and "tool_result" not in kinds:
            break
        held = {str(item.get("role"))}
        if item.get("tool_calls") or kinds & {"tool_use", "function_call", "custom_tool_call"}:
            held.add("call")
        carried = item["thinking_blocks"] if isinstance(item.get("thinking_blocks"), list) else []
        if any(map(_is_signed_thinking, (item, *blocks, *carried))):
            held.add("thinking")
        turn.append(held)
    return turn


def _is_signed_thinking(block: object) -> bool:
    """Thinking that another model did earlier in the turn has no signature, and is never passed on."""
    return isinstance(block, dict) and bool(block.get(_SIGNATURES.get(str(block.get("type")))))
