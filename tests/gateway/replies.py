"""A run's reply in the shape of each API, plain or streamed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """With no `text`, the run spent its cap on thinking."""

    prompt: int
    cached: int
    tokens: int
    text: str


def to(path, body, outcome):
    if "enerateContent" in path:
        return _gemini("stream" in path, outcome)
    shape = {"messages": _message, "responses": _response, "embeddings": _embedding}
    return shape.get(path.rpartition("/")[2], _completion)(body, outcome)


def _completion(body, run):
    usage = {
        "prompt_tokens": run.prompt,
        "completion_tokens": run.tokens,
        "total_tokens": run.prompt + run.tokens,
        "prompt_tokens_details": {"cached_tokens": run.cached},
    }
    head = {"id": "c", "created": 1, "model": body["model"]}
    message = {"role": "assistant", "reasoning_content": "Hm", "content": run.text}
    end = {"index": 0, "finish_reason": "stop" if run.text else "length"}
    if "prompt" in body:
        return head | {"object": "text_completion", "choices": [end | {"text": run.text}], "usage": usage}
    if not body.get("stream"):
        return head | {"choices": [end | {"message": message}], "usage": usage}
    choices = [{"index": 0, "delta": message}, end | {"delta": {}}]
    counted = [head | {"choices": [], "usage": usage}] if body.get("stream_options") else []
    return [*(head | {"choices": [each]} for each in choices), *counted]


def _embedding(body, run):
    data = [{"object": "embedding", "index": 0, "embedding": [0.5, 0.25]}]
    usage = {"prompt_tokens": run.prompt, "total_tokens": run.prompt}
    return {"object": "list", "model": body["model"], "data": data, "usage": usage}


def _message(body, run):
    usage = {"input_tokens": run.prompt - run.cached, "cache_read_input_tokens": run.cached}
    head = {"id": "m", "type": "message", "role": "assistant", "model": body["model"]}
    end = {"stop_reason": "end_turn" if run.text else "max_tokens"}
    kind = "text" if run.text else "thinking"
    said = {kind: run.text or "Hm"}
    if not body.get("stream"):
        block = {"type": kind} | said | ({} if run.text else {"signature": "s"})
        return head | end | {"content": [block], "usage": usage | {"output_tokens": run.tokens}}
    return [
        {"type": "message_start", "message": head | {"content": [], "usage": usage | {"output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": kind, kind: ""}},
        {"type": "content_block_delta", "index": 0, "delta": {"type": f"{kind}_delta"} | said},
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": end, "usage": {"output_tokens": run.tokens}},
        {"type": "message_stop"},
    ]


def _response(body, run):
    head = {"id": "resp_1", "object": "response", "created_at": 1, "model": body["model"], "output": []}
    if body.get("background"):
        return head | {"status": "queued"}
    part = {"type": "output_text", "text": run.text, "annotations": []}
    item = {"type": "message", "id": "i", "role": "assistant", "status": "completed", "content": [part]}
    usage = {
        "input_tokens": run.prompt,
        "output_tokens": run.tokens,
        "total_tokens": run.prompt + run.tokens,
        "input_tokens_details": {"cached_tokens": run.cached},
    }
    whole = head | {"status": "completed", "output": [item], "usage": usage}
    if not run.text:
        item = {"type": "reasoning", "id": "i", "summary": []}
        whole |= {
            "status": "incomplete",
            "incomplete_details": {"reason": "max_output_tokens"},
            "output": [item],
        }
    if not body.get("stream"):
        return whole
    at = {"output_index": 0, "content_index": 0, "item_id": "i"}
    return [
        {"type": "response.created", "response": head | {"status": "in_progress"}},
        {"type": "response.output_item.added", "output_index": 0, "item": item},
        *([{"type": "response.output_text.delta", "delta": run.text} | at] if run.text else []),
        {"type": "response.output_item.done", "output_index": 0, "item": item},
        {"type": f"response.{whole['status']}", "response": whole},
    ]


def _gemini(streamed, run):
    part = {"text": run.text} if run.text else {"text": "Hm", "thought": True}
    candidate = {
        "content": {"role": "model", "parts": [part]},
        "finishReason": "STOP" if run.text else "MAX_TOKENS",
    }
    usage = {
        "promptTokenCount": run.prompt,
        "cachedContentTokenCount": run.cached,
        "candidatesTokenCount": 1,
        "thoughtsTokenCount": run.tokens - 1,
        "totalTokenCount": run.prompt + run.tokens,
    }
    reply = {"candidates": [candidate], "usageMetadata": usage}
    return [reply] if streamed else reply
