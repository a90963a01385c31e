"""Stand-ins that apply each vendor's published rules. They share no table and no count with the client."""

import json
import re
import time
from dataclasses import dataclass
from math import inf

from tests.gateway import replies


class Refusal(Exception):
    pass


@dataclass(frozen=True)
class Deployment:
    engine: str
    window: int = 131_072
    sees: bool = True
    takes_budget: bool = True


@dataclass
class Run:
    """A request as its engine understood it. `budget` is the one that the engine would enforce."""

    deployment: str
    path: str
    body: dict
    status: int = 200
    error: str = ""
    thinks: bool = True
    budget: int | None = None
    level: str | None = None
    cap: int | None = None


def refuse_if(condition, message):
    if condition:
        raise Refusal(message)


def first(body, *keys):
    return next((body[key] for key in keys if body.get(key) is not None), None)


def self_hosted(run, deployment):
    body, template = run.body, run.body.get("chat_template_kwargs") or {}
    run.cap = first(body, "max_output_tokens", "max_completion_tokens", "max_tokens")
    run.level = body.get("reasoning_effort") or (body.get("reasoning") or {}).get("effort")
    # Like Gemma 4, the model thinks only if it is asked to.
    run.thinks = template.get("enable_thinking", run.level not in (None, "none"))
    if not run.path.endswith("/responses"):
        run.budget = {
            "vllm": body.get("thinking_token_budget"),
            "sglang": (body.get("custom_params") or {}).get("thinking_budget"),
            "llama.cpp": first(body, "reasoning_budget_tokens", "thinking_budget_tokens"),
        }[deployment.engine]


ANTHROPIC_KEYS = {
    *("model", "messages", "max_tokens", "system", "stream", "metadata", "stop_sequences", "thinking"),
    *("temperature", "top_p", "top_k", "tools", "tool_choice", "output_config", "output_format"),
}


def anthropic(run, deployment):
    body, thinking = run.body, run.body.get("thinking") or {}
    refuse_if(unknown := body.keys() - ANTHROPIC_KEYS, f"{unknown}: Extra inputs are not permitted")
    refuse_if(not 0 < body.get("max_tokens", 0) <= 128_000, "max_tokens: out of range")
    refuse_if(body.get("temperature", 1) > 1, "temperature: range: 0..1")
    run.cap, run.thinks = body["max_tokens"], thinking.get("type") in ("enabled", "adaptive")
    run.budget, run.level = thinking.get("budget_tokens"), (body.get("output_config") or {}).get("effort")
    if thinking.get("type") == "enabled":
        refuse_if(not deployment.takes_budget, "thinking.type.enabled is not supported for this model")
        refuse_if(
            not 1024 <= run.budget < run.cap, "budget_tokens must be 1024 or more, and below max_tokens"
        )
    if not run.thinks:
        return
    refuse_if(body.get("temperature", 1) != 1, "temperature may only be set to 1 when thinking is enabled")
    refuse_if("top_k" in body or body.get("top_p", 1) < 0.95, "top_k and top_p must be unset with thinking")
    refuse_if((body.get("tool_choice") or {}).get("type") in ("any", "tool"), "tool_choice forces tool use")
    refuse_if(body["messages"][-1]["role"] == "assistant", "a response cannot be prefilled with thinking")
    kinds = [
        [block["type"] for block in each["content"]] if isinstance(each["content"], list) else []
        for each in body["messages"]
    ]
    refuse_if("tool_result" in kinds[-1] and kinds[-2][0] != "thinking", "Expected `thinking`")


OPENAI_KEYS = {
    *("model", "messages", "input", "instructions", "stream", "stream_options", "tools", "tool_choice"),
    *("parallel_tool_calls", "response_format", "text", "seed", "user", "metadata", "store", "include"),
    *("reasoning_effort", "reasoning", "max_completion_tokens", "max_output_tokens", "temperature", "top_p"),
    *("previous_response_id", "prompt_cache_key", "background"),
}


def openai(run, deployment):
    body = run.body
    refuse_if(unknown := body.keys() - OPENAI_KEYS, f"Unsupported parameter: {unknown}")
    refuse_if(body.get("temperature", 1) != 1 or body.get("top_p", 1) != 1, "Unsupported value: temperature")
    if run.path.endswith("/responses"):
        refuse_if({"reasoning_effort", "max_completion_tokens"} & body.keys(), "Unknown parameter")
        run.cap, run.level = body.get("max_output_tokens"), (body.get("reasoning") or {}).get("effort")
    else:
        refuse_if({"reasoning", "max_output_tokens"} & body.keys(), "Unknown parameter")
        run.cap, run.level = body.get("max_completion_tokens"), body.get("reasoning_effort")


def gemini(run, deployment):
    config = run.body.get("generationConfig") or {}
    thinking = config.get("thinkingConfig") or {}
    refuse_if("chat_template_kwargs" in run.body, "Unknown name")
    run.cap, run.budget = (
        first(config, "maxOutputTokens", "max_output_tokens"),
        thinking.get("thinkingBudget"),
    )
    refuse_if(not -1 <= (run.budget or 0) <= 24_576, "The thinking budget is invalid")
    run.thinks = run.budget != 0


RULES = {"anthropic": anthropic, "openai": openai, "gemini": gemini}
_PICTURE = re.compile(r'iVBOR[^"]*')


def count(body):
    """Four ASCII characters a token, one for any other, and 800 for a picture."""
    text = json.dumps(
        [first(body, "messages", "input", "contents", "prompt"), body.get("tools")], ensure_ascii=False
    )
    text, pictures = _PICTURE.subn("", text)
    plain = len(text.encode("ascii", "ignore"))
    return plain // 4 + len(text) - plain + 800 * pictures, pictures


class Vendors:
    """Each deployment is at /NAME. A prompt steers it with words such as <NAME:down> and <endless>."""

    def __init__(self, deployments):
        self.deployments, self.seen = deployments, []

    def answer(self, path, body):
        name = path.split("/")[1]
        deployment, run, text = self.deployments[name], Run(name, path, body), json.dumps(body)
        self.seen.append(run)
        prompt, pictures = count(body)
        try:
            RULES.get(deployment.engine, self_hosted)(run, deployment)
            refuse_if(pictures and not deployment.sees, "the model is not multimodal")
            # vLLM and llama.cpp cut a cap that does not fit the window.
            asked = prompt + ((run.cap or 0) if deployment.engine == "sglang" else 0)
            refuse_if(asked > deployment.window, "Requested token count exceeds the maximum context length")
        except Refusal as refusal:
            run.status, run.error = 400, str(refusal)
        if f"<{name}:down>" in text:
            run.status, run.error = 503, "down"
        if f"<{name}:locked>" in text:
            run.status, run.error = 401, "an API key is needed"
        if run.error:
            return run.status, {
                "type": "error",
                "error": {"type": "invalid_request_error", "message": run.error},
            }
        if "<slow twice>" in text and len(self.seen) <= 2:
            time.sleep(2)
        endless = "<endless>" in text
        stated = re.search(r"<prompt (\d+) cached (\d+)>", text)
        prompt, cached = map(int, stated.groups()) if stated else (prompt, 0)
        tokens = run.cap if endless else min(100, run.cap or inf)
        return 200, replies.to(path, body, replies.Outcome(prompt, cached, tokens, "" if endless else "Hi"))
