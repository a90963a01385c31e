"""What LiteLLM knows of a model's deployments."""

import time
from collections.abc import Mapping
from functools import lru_cache
from math import inf
from typing import Any

import litellm
from litellm.proxy import proxy_server

from thinkwatt_client.gateway.rewrite import HINTS, Target

Deployment = Mapping[str, Any]

# Deployments can be added and changed while the proxy runs.
_REMEMBER_S = 10
_MEDIA_FLAGS = {"image": "supports_vision", "audio": "supports_audio_input"}
# What a request can do without, if LiteLLM would refuse it for the provider.
_DROPPABLE = HINTS | {
    *("temperature", "top_p", "seed", "stop", "presence_penalty", "frequency_penalty", "logit_bias"),
    *("logprobs", "top_logprobs", "parallel_tool_calls", "verbosity", "prediction"),
}


def deployments_of(model: str) -> list[Deployment]:
    router = proxy_server.llm_router
    return list(router.get_model_list(model_name=model) or ()) if router else []


def describe(model: str) -> Target:
    """What holds for every deployment of the model, since any of them may serve."""
    return _described(model, int(time.monotonic() / _REMEMBER_S))


def holder_of(request: Mapping[str, Any]) -> Deployment | None:
    """The deployment that holds the stored response which the request continues."""
    response_id = request.get("previous_response_id")
    if not isinstance(response_id, str) or proxy_server.llm_router is None:
        return None
    # These move between LiteLLM's releases, and must not keep the plug-in from loading.
    from litellm.proxy.hooks.responses_id_security import decrypted_response_id
    from litellm.responses.utils import ResponsesAPIRequestUtils

    deployment_id = ResponsesAPIRequestUtils.get_model_id_from_response_id(decrypted_response_id(response_id))
    return proxy_server.llm_router.get_model_info(id=deployment_id) if deployment_id else None


@lru_cache(maxsize=1024)
def _described(model: str, period: int) -> Target:
    targets = [_target(each) for each in deployments_of(model)] or [Target(model)]
    return Target(
        name=targets[0].name,
        context_tokens=min(each.context_tokens for each in targets),
        output_tokens=min(each.output_tokens for each in targets),
        unreadable=frozenset().union(*(each.unreadable for each in targets)),
        takes_tools=all(each.takes_tools for each in targets),
        takes_hard_budget=all(each.takes_hard_budget for each in targets),
        refuses=frozenset().union(*(each.refuses for each in targets)),
    )


def _target(deployment: Deployment) -> Target:
    params = deployment["litellm_params"]
    stated = {key: value for key, value in (deployment.get("model_info") or {}).items() if value is not None}
    name = str(stated.get("base_model") or params["model"])
    # `get_model_info` would ask some engines over the network, and block the proxy meanwhile.
    listed = _listed(name)
    info = listed | stated
    # LiteLLM's own list leaves out the flags that are false. An operator leaves out those of no interest.
    complete = "supports_function_calling" in listed and "supports_function_calling" not in stated
    prefix, _, bare = str(params["model"]).partition("/")
    provider = params.get("custom_llm_provider") or (prefix if bare else listed.get("litellm_provider"))
    supported = litellm.get_supported_openai_params(bare or name, provider) if provider else None
    refuses = _DROPPABLE.difference(supported or _DROPPABLE, params.get("allowed_openai_params") or ())
    if info.get("supports_sampling_params") is False:
        refuses |= {"temperature", "top_p", "top_k"}
    return Target(
        name=name.rpartition("/")[2],
        context_tokens=_tokens(info.get("max_input_tokens")),
        output_tokens=_tokens(info.get("max_output_tokens")),
        unreadable=frozenset(kind for kind, flag in _MEDIA_FLAGS.items() if not info.get(flag, not complete)),
        takes_tools=info.get("supports_function_calling", True),
        takes_hard_budget=not info.get("supports_adaptive_thinking")
        or bool(info.get("supports_legacy_thinking")),
        refuses=refuses,
    )


def _listed(name: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key in (name.partition("/")[2], name):
        found |= {k: v for k, v in litellm.model_cost.get(key, {}).items() if v is not None}
    return found


def _tokens(limit: object) -> float:
    return limit if isinstance(limit, int) and limit > 0 else inf
