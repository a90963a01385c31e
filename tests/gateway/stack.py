"""The settings under test: those of deploy/litellm, with more models and aliases."""

import yaml

from tests.support.parts import ROOT

ENVIRONMENT = ROOT / ".venv-gateway"
MASTER_KEY, SITE_KEY = "sk-a-key-for-this-test-alone-0123456789", "a-gateway-key"
TIMEOUT_S, BREAKER_RETRY_S = 3, 5

_LEVELS = "effort_levels = { low = 2000 }"
# A model of the site file: its keys there, and LiteLLM's name for it.
STOOD_IN = {
    "vllm": ('engine = "vllm"', "hosted_vllm/m"),
    "sglang": ('engine = "sglang"', "openai/m"),
    "anthropic": ('engine = "anthropic"', "anthropic/claude-sonnet-4-5"),
    "anthropic-levels": (f'engine = "anthropic"\n{_LEVELS}', "anthropic/claude-opus-4-6"),
    "gemini": ('engine = "gemini"', "gemini/gemini-2.5-flash"),
    "gemini-levels": (f'engine = "gemini"\n{_LEVELS}', "gemini/gemini-3-flash-preview"),
    "openai": (f'engine = "openai"\n{_LEVELS}', "openai/o3"),
    "ollama": (f'engine = "ollama"\n{_LEVELS}', "ollama_chat/m"),
}


def _model(name, keys):
    return f'[[models]]\nname = "{name}"\njoules_per_token = 2\nseconds_per_token = 0.001\n{keys}\n'


def _class(name, models, budgets, success):
    curve = f"samples = 1000\nbudgets = {budgets}\nsuccess = {success}\nexpected_tokens = {budgets}\n"
    curves = (f'[[task_classes.curves]]\nmodel = "{model}"\n{curve}' for model in models)
    return f'[[task_classes]]\nname = "{name}"\n' + "".join(curves)


SITE = "".join(
    [
        '[site]\npolicy = "myopic"\nlearn = false\nrelease_interval_s = 0.1\n',
        f'[keys]\ngateway = ["{SITE_KEY}"]\n',
        _model("small", 'engine = "llama.cpp"\nanswer_tokens = 12'),
        _model(
            "large",
            'engine = "vllm"\nparameters = 1e10\nmax_concurrent = 1\nseconds_per_prompt_token = 0.001',
        ),
        *(_model(name, keys) for name, (keys, _) in STOOD_IN.items()),
        _class("brief", ["small"], [10, 24, 1500], [0.8, 0.95, 0.999]),
        _class("any", STOOD_IN, [2000], [0.95]),
    ]
)


def proxy_config(engines_url):
    config = yaml.safe_load((ROOT / "deploy/litellm/config.yaml").read_text())
    config["router_settings"] = {"num_retries": 0, "disable_cooldowns": True}
    config["litellm_settings"] |= {"cache": True, "cache_params": {"type": "local", "mode": "default_off"}}
    plugin = config["callback_settings"]["thinkwatt"]
    plugin |= {"timeout_s": TIMEOUT_S, "breaker_failures": 2, "breaker_retry_s": BREAKER_RETRY_S}
    alias = {"deadline_s": 60, "tolerance": 0.25, "fallback": "large"}
    plugin["aliases"]["brief"] = alias | {"task_class": "brief"}
    for name, (_, model) in STOOD_IN.items():
        params = {"model": model, "api_base": engines_url, "api_key": "none"}
        if name == "vllm":
            params["extra_body"] = {"chat_template_kwargs": {"enable_thinking": True}}
        config["model_list"].append({"model_name": name, "litellm_params": params})
        plugin["aliases"][f"to-{name}"] = alias | {"task_class": "any", "models": [name]}
    return config


def engine_reply(path, body):
    """90 tokens, in the shape that the path calls for. The prompts "fail" and "break" go wrong."""
    if "GenerateContent" in path or "generateContent" in path:
        candidate = {"content": {"role": "model", "parts": [{"text": "Hi"}]}, "finishReason": "STOP"}
        usage = {
            "promptTokenCount": 5,
            "candidatesTokenCount": 20,
            "thoughtsTokenCount": 70,
            "totalTokenCount": 95,
        }
        reply = {"candidates": [candidate], "usageMetadata": usage}
        return 200, [reply] if "stream" in path else reply
    if path.endswith("/messages"):
        message = {
            "id": "m",
            "type": "message",
            "role": "assistant",
            "model": body["model"],
            "stop_reason": "end_turn",
        }
        usage = {"input_tokens": 5, "output_tokens": 90}
        if body.get("stream"):
            return 200, [
                {"type": "message_start", "message": message | {"usage": usage | {"output_tokens": 1}}},
                {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
                {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "Hi"}},
                {"type": "content_block_stop", "index": 0},
                {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage},
                {"type": "message_stop"},
            ]
        return 200, message | {"content": [{"type": "text", "text": "Hi"}], "usage": usage}
    message = {"role": "assistant", "content": "Hi"}
    if path.startswith("/api/"):
        return 200, {
            "model": "m",
            "message": message,
            "done": True,
            "done_reason": "stop",
            "prompt_eval_count": 5,
            "eval_count": 90,
        }
    head = {"id": "c", "created": 1, "model": body["model"]}
    usage = {"prompt_tokens": 5, "completion_tokens": 90, "total_tokens": 95}
    prompt = body["messages"][0]["content"]
    if prompt == "fail":
        return 500, {"error": {"message": "out of memory"}}
    if not body.get("stream"):
        return 200, head | {
            "choices": [{"index": 0, "message": message, "finish_reason": "stop"}],
            "usage": usage,
        }
    chunks = [head | {"choices": [{"index": 0, "delta": message}]}] * 3
    if prompt == "break":
        return 200, [*chunks, {"error": {"message": "out of memory", "code": 500}}]
    last = head | {"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]}
    return 200, [*chunks, last, head | {"choices": [], "usage": usage}]
