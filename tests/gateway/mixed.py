"""A site of many engines, and LiteLLM's config for it. Every run makes 100 tokens."""

import json
from dataclasses import dataclass

from tests.gateway.vendors import Deployment
from tests.support.service import eventually

BUDGET, CAP = 3000, 4024
PATHS = {"chat": "/v1/chat/completions", "responses": "/v1/responses", "messages": "/v1/messages"}

DEPLOYMENTS = {
    "small": Deployment("sglang", window=8192, sees=False),
    "narrow": Deployment("sglang", window=8192, sees=False),
    "unknown": Deployment("sglang", window=8192),
    "llama": Deployment("llama.cpp"),
    "claude": Deployment("anthropic", window=200_000),
    "claude-new": Deployment("anthropic", window=200_000, takes_budget=False),
    "gemini": Deployment("gemini"),
    "o3": Deployment("openai", window=200_000),
    "plain": Deployment("anthropic", window=200_000),
    "large": Deployment("vllm"),
    **dict.fromkeys(("capped", "hasty", "cloud", "gpu-0", "gpu-1", "gpu-2"), Deployment("vllm")),
}
# A model of the site: its joules a token, its other keys, and LiteLLM's name for it.
MODELS = {
    "small": (1, 'engine = "sglang"\ncontext_tokens = 8192\ninputs = ["text"]', "openai/small"),
    # Only LiteLLM knows the limits of this one, and nobody knows those of the next.
    "narrow": (1.5, 'engine = "sglang"', "openai/narrow"),
    "unknown": (2, 'engine = "sglang"', "openai/unknown"),
    "llama": (2.5, 'engine = "llama.cpp"', "openai/llama"),
    "claude": (3, 'engine = "anthropic"', "anthropic/claude-sonnet-4-5"),
    "claude-new": (4, 'engine = "anthropic"', "anthropic/claude-opus-4-7"),
    "gemini": (5, 'engine = "gemini"\nparameters = 1e10', "gemini/gemini-2.5-flash"),
    "o3": (6, 'engine = "openai"\neffort_levels = { low = 3000 }', "openai/o3"),
    "plain": (7, "answer_tokens = 1024", "anthropic/claude-sonnet-4-5"),
    "large": (10, 'engine = "vllm"', "hosted_vllm/large"),
    "capped": (1, 'engine = "vllm"', "hosted_vllm/capped"),
    "hasty": (1, 'engine = "vllm"', "hosted_vllm/hasty"),
    "pool": (1, 'engine = "vllm"', "hosted_vllm/pool"),
}
_OWN_PARAMS = {
    "capped": {"max_completion_tokens": 20_000},
    "hasty": {"timeout": 1, "num_retries": 2},
    "pool": {"api_key": "secret-key", "extra_headers": {"x-token": "secret-header"}},
}
SERVERS = ("gpu-0", "gpu-1", "gpu-2")
# An alias, and the models that it may use.
ROUTED = {
    **{f"to-{name}": [name] for name in MODELS},
    **{f"{name}-or-large": [name, "large"] for name in ("small", "narrow", "unknown", "claude", "o3")},
    "any": ["small", "narrow", "llama", "claude", "claude-new", "gemini", "o3", "large"],
    "vendors": ["claude", "gemini", "o3"],
    "backed": ["llama"],
}


def site_file(url):
    text = '[site]\npolicy = "myopic"\nlearn = false\n'
    curves = '[[task_classes]]\nname = "any"\n'
    for name, (joules, keys, _) in MODELS.items():
        text += f'[[models]]\nname = "{name}"\njoules_per_token = {joules}\nseconds_per_token = 0.001\n'
        text += f"joules_per_prompt_token = 0.1\n{keys}\n"
        curves += f'[[task_classes.curves]]\nmodel = "{name}"\nsamples = 1000\nbudgets = [{BUDGET}]\n'
        curves += f"success = [0.95]\nexpected_tokens = [{BUDGET}]\n"
    for name in SERVERS:
        text += (
            f'[[servers]]\nname = "{name}"\nmodel = "pool"\nmax_concurrent = 8\nbusy_w = 400\nidle_w = 100\n'
        )
        text += f'url = "{url}/{name}"\n'
    return text + curves


def config(url):
    def deployment(model, at, provider_model):
        root = f"{url}/{at}" + ("" if provider_model.startswith(("anthropic", "gemini")) else "/v1")
        params = {"model": provider_model, "api_base": root, "api_key": "none"} | _OWN_PARAMS.get(model, {})
        info = {"max_input_tokens": 8192, "supports_vision": False} if model == "narrow" else {}
        return {"model_name": model, "litellm_params": params, "model_info": info}

    model_list = [deployment(name, name, each[2]) for name, each in MODELS.items() if name != "pool"]
    # LiteLLM is not told of the last server.
    model_list += [deployment("pool", at, "hosted_vllm/pool") for at in SERVERS[:2]]
    model_list.append(deployment("cloud", "cloud", "hosted_vllm/cloud"))
    routed = {"task_class": "any", "deadline_s": 600, "tolerance": 0.1, "fallback": "large"}
    aliases = {name: routed | {"models": models} for name, models in ROUTED.items()}
    aliases["hard"] = routed | {
        "task_class": None,
        "theta": {"ease": 1.3, "skills": 50},
        "models": ["gemini"],
    }
    aliases["hard-and-strict"] = aliases["hard"] | {"best_effort": False}
    aliases["pool"] = {"model": "pool", "max_tokens": 2000, "deadline_s": 600}
    aliases["pinned"] = {"model": "small", "max_tokens": 6000, "deadline_s": 600}
    fallbacks = [{"small": ["large"]}, {"backed": ["claude"]}, {"narrow": ["cloud"]}]
    return {
        "model_list": model_list,
        "general_settings": {"master_key": "os.environ/LITELLM_MASTER_KEY"},
        "router_settings": {"num_retries": 0, "disable_cooldowns": True, "fallbacks": fallbacks},
        "litellm_settings": {"callbacks": ["thinkwatt_client.litellm.plugin"]},
        "callback_settings": {
            "thinkwatt": {"url": "os.environ/THINKWATT_URL", "timeout_s": 10, "aliases": aliases}
        },
    }


def body_for(api, model, prompt="Why is the sky blue?", **fields):
    if api == "responses":
        return {"model": model, "input": prompt, **fields}
    required = {"max_tokens": 16_000} if api == "messages" else {}
    return {"model": model, "messages": [{"role": "user", "content": prompt}], **required, **fields}


@dataclass
class Served:
    """An answer, the request that the engine last got, and the task as it ended."""

    response: object
    run: object
    task: dict

    def header(self, name):
        return self.response.headers.get(f"x-thinkwatt-{name}")

    @property
    def misses(self):
        return set((self.header("misses") or "").split(",")) - {""}

    @property
    def events(self):
        return [
            json.loads(line[6:]) for line in self.response.text.splitlines() if line.startswith("data: {")
        ]


@dataclass
class Gateway:
    http: object
    site: object
    vendors: object
    engines: object

    def ask(self, model, *prompt, api="chat", **fields):
        return self.served(self.http.post(PATHS[api], json=body_for(api, model, *prompt, **fields)))

    def served(self, response):
        assert response.status_code == 200, response.text
        return Served(response, self.vendors.seen[-1], self.ended(response))

    def ended(self, response):
        path = f"/v1/tasks/{response.headers['x-thinkwatt-task-id']}"
        return eventually(lambda: (found := self.site.get(path))["state"] != "released" and found)

    def misses(self, reason):
        return self.site.metric("reported_misses_total", reason=reason) or 0
