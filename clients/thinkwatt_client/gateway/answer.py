"""What a reply or a stream says about its run, in any of the APIs' shapes."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from thinkwatt_client.gateway.prompt import text_tokens
from thinkwatt_client.params import rules_of
from thinkwatt_client.requests import Report
from thinkwatt_client.responses import Decision
from thinkwatt_client.usage import fields_of, prompt_usage_of, usage_of

_JOULES_PER_KWH = 3.6e6
# A settlement's fields at a site with a grid signal, and their names in an `energy` object.
_FOOTPRINT = {
    "carbon_g": "carbon_g_co2eq",
    "carbon_basis": "carbon_basis",
    "cost": "cost",
    "currency": "currency",
}
_CUT = ("length", "max_tokens", "max_output_tokens", "model_context_window_exceeded", "incomplete")
_THINKING_KEYS = ("reasoning_content", "reasoning", "thinking")
_ANSWER_KEYS = ("content", "text", "refusal", "tool_calls", "function_call", "partial_json")
_PIECE_KEYS = (*_ANSWER_KEYS, *_THINKING_KEYS)
_THINKING_BLOCKS = ("thinking", "redacted_thinking", "reasoning")
_TEXT_BLOCKS = ("text", "message")


@dataclass(slots=True)
class Answer:
    """Give `read` a whole reply, or each chunk of a stream: JSON, an SDK's object, or bytes of events."""

    usage: Report = field(default_factory=Report)
    answered: bool = False
    # Why the run stopped, once it has.
    ending: object = None
    # An estimate from the text seen, of at least a token a piece, for a stream that ends without a count.
    seen_tokens: int = 0
    # Whether the reply only says that the run goes on at the engine, as a background response does.
    in_background: bool = False
    _unread: bytes = b""

    @property
    def is_empty(self) -> bool:
        """Whether the run spent its whole cap before it began to answer."""
        return self.ending in _CUT and not self.answered

    def read(self, reply: object) -> bool:
        """Returns whether it held any text."""
        before = self.seen_tokens
        for event in self._events(reply):
            self.usage.update(prompt_usage_of(event))
            self.usage.update(usage_of(event) or {})
            if choices := _get(event, "choices"):
                for choice in map(fields_of, choices):
                    self._read_piece(_get(choice, "delta") or _get(choice, "message") or choice)
                    self.ending = _get(choice, "finish_reason") or self.ending
            else:
                self._read_event(event)
        return self.seen_tokens > before

    def report(self, params: Mapping[str, Any]) -> Report:
        """The settlement's counts and misses, for a run that was sent these `request_params`."""
        report: Report = {**self.usage, "tokens": self.usage.get("tokens") or self.seen_tokens}
        if not rules_of(params).counts_thinking:
            # A gateway guesses it with another tokenizer, which would show overruns that never happened.
            report.pop("reasoning_tokens", None)
        if self.is_empty:
            report["misses"] = ["empty_answer"]
        return report

    def _events(self, reply: object) -> Iterator[object]:
        if not isinstance(reply, bytes | str):
            yield fields_of(reply)
            return
        text = self._unread + (reply.encode() if isinstance(reply, str) else reply)
        *lines, self._unread = text.split(b"\n")
        for line in lines:
            if line.startswith(b"data:"):
                try:
                    yield json.loads(line[5:])
                except ValueError:
                    continue

    def _read_event(self, event: object) -> None:
        """A whole message or response, or an event of its stream."""
        whole, delta = _get(event, "response") or event, _get(event, "delta")
        if isinstance(delta, str):
            self._read_piece(
                {"thinking" if "reasoning" in str(_get(event, "type")).lower() else "text": delta}
            )
        elif delta:
            self._read_piece(delta)
        blocks = _get(whole, "output") or _get(whole, "content") or [_get(event, "content_block")]
        self.answered |= isinstance(blocks, list) and any(map(_is_answer, blocks))
        reason = _get(delta or whole, "stop_reason") or _get(_get(whole, "incomplete_details"), "reason")
        status = _get(whole, "status")
        self.in_background = whole is event and status in ("queued", "in_progress")
        self.ending = reason or (status if status in ("completed", "incomplete") else self.ending)

    def _read_piece(self, piece: object) -> None:
        piece = fields_of(piece)
        for key in _PIECE_KEYS:
            if value := _get(piece, key):
                is_text = isinstance(value, str)
                self.answered |= key in _ANSWER_KEYS and not (is_text and value.isspace())
                self.seen_tokens += max(int(text_tokens(value)), 1) if is_text else 1


def energy_of(decision: Decision) -> dict[str, object]:
    """An answer's `energy` object: that of the settlement, or until there is one the decision's estimate."""
    if decision.state == "cancelled":
        energy_j, duration_s, method = 0.0, 0.0, "not_run"
    elif (settlement := decision.settlement) is None:
        energy_j, duration_s, method = decision.energy_j, decision.thinking_time_s, "estimated"
    else:
        energy_j, duration_s = settlement["energy_j"], settlement["duration_s"]
        method = "measured" if settlement.get("measured") else "modelled"
    energy: dict[str, object] = {
        "energy_joules": energy_j,
        "energy_kwh": energy_j / _JOULES_PER_KWH,
        "duration_seconds": duration_s,
        "attribution_method": method,
    }
    footprint: Mapping[str, object] = decision.settlement or {}
    return energy | {
        name: footprint[key] for key, name in _FOOTPRINT.items() if footprint.get(key) is not None
    }


def _is_answer(block: object) -> bool:
    if (kind := _get(block, "type")) is None or kind in _THINKING_BLOCKS:
        return False
    if kind not in _TEXT_BLOCKS:
        return True
    texts = [_get(part, "text") or _get(part, "refusal") for part in _get(block, "content") or [block]]
    return any(isinstance(text, str) and text.strip() for text in texts)


def _get(value: object, name: str) -> Any:
    return value.get(name) if isinstance(value, dict) else getattr(value, name, None)
