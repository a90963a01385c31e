"""The time of one decision, beside LiteLLM's."""

import os
import subprocess
from pathlib import Path
from time import perf_counter

import numpy as np

from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.site_file import SiteFile
from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.task import Task

_GATEWAY_PYTHON = Path(".venv-gateway/bin/python")
_LITELLM = """
from time import perf_counter
from litellm import Router
def deployment(name):
    return {"model_name": "any", "litellm_params": {"model": f"openai/{name}", "api_key": "none"}}
router = Router(model_list=[deployment("small"), deployment("large")])
messages = [{"role": "user", "content": "hello"}]
for _ in range(2):
    started = perf_counter()
    for _ in range(5000):
        router.get_available_deployment("any", messages=messages)
print((perf_counter() - started) / 5000 * 1e6)
"""
_OFFLINE = (
    "MODEL_COST_MAP",
    "ANTHROPIC_BETA_HEADERS",
    "AUTOROUTER_PRESETS",
    "BLOG_POSTS",
    "POLICY_TEMPLATES",
)


def decision_us(models: int, count: int = 20_000) -> float:
    """From a task to its model, budget, energy profile and request parameters; models span 1B to 10B."""
    shapes = [
        {"name": f"m{index}", "parameters": size, "layers": 48, "attention_dim": 2048}
        for index, size in enumerate(np.geomspace(1e9, 1e10, models).tolist())
    ]
    dispatcher, rng = (
        offline_dispatcher(SiteFile.model_validate({"models": shapes})),
        np.random.default_rng(0),
    )
    thetas = zip(rng.uniform(1.7, 1.9, count).tolist(), rng.integers(40, 61, count).tolist(), strict=True)
    tasks = [Task(Theta(ease, skills), 60.0, 0.1) for ease, skills in thetas]
    started = perf_counter()
    for task in tasks:
        dispatcher.offers(dispatcher.router.resolve(task))
    return (perf_counter() - started) / count * 1e6


def litellm_us() -> float:
    if not _GATEWAY_PYTHON.exists():
        raise SystemExit("LiteLLM's environment is missing; `make bench` sets it up")
    environ = os.environ | {f"LITELLM_LOCAL_{name}": "True" for name in _OFFLINE}
    environ["LITELLM_TELEMETRY_DISABLED"] = "true"
    done = subprocess.run(
        [_GATEWAY_PYTHON, "-c", _LITELLM], env=environ, capture_output=True, text=True, check=True
    )
    return float(done.stdout.split()[-1])
