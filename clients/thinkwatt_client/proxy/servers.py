"""Sending each attempt to the right server, whether or not LiteLLM has a deployment for it."""

import logging
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

from thinkwatt_client.gateway.call import Call
from thinkwatt_client.proxy.deployments import Deployment, deployments_of, holder_of
from thinkwatt_client.proxy.translation import is_stateful
from thinkwatt_client.responses import Decision

log = logging.getLogger("thinkwatt_client")

# The providers by which LiteLLM reaches a self-hosted engine. Their only credentials are a key and headers.
_SELF_HOSTED = frozenset(
    {"hosted_vllm", "openai", "openai_like", "custom_openai", "text-completion-openai", "anthropic"}
    | {"ollama", "ollama_chat", "llamafile", "lm_studio", "nvidia_nim"}
)
_CREDENTIALS = ("litellm_credential_name", "headers", "default_headers", "organization", "client")
# Without a key and headers of its own, a request would take those of the environment or the whole proxy.
_NO_KEY, _NO_HEADERS = "none", {"x-thinkwatt-credentials": "none"}


async def eligible(
    call: Call, model: str, healthy: list[Deployment], request: Mapping[str, Any]
) -> list[Deployment]:
    """The deployments among which LiteLLM may choose for the next attempt."""
    decision = call.decision
    if (holder := holder_of(request)) and (held := [d for d in healthy if _id_of(d) == _id_of(holder)]):
        return held
    if model == decision.model and decision.server is None:
        return healthy
    named = _serving(healthy, decision.server, decision.server_url) if decision.server else []
    if call.wants_server and model == decision.model:
        if named:
            return named
        if lacks_a_deployment(decision) and (templates := _templates(healthy, request)):
            return templates
    down = [d for each in await call.servers_down() for d in _serving(healthy, each["name"], each["url"])]
    up = [each for each in healthy if each not in down]
    return [each for each in up if each not in named] or up


async def aim(call: Call, model: str, request: dict[str, Any]) -> str | None:
    """The server that a request will reach, once LiteLLM has chosen its deployment. It may be redirected."""
    decision = call.decision
    server, url = decision.server, decision.server_url
    if server and url and call.wants_server and model == decision.model and lacks_a_deployment(decision):
        chosen = [each for each in deployments_of(model) if _id_of(each) == _id_of(request)]
        if _templates(chosen, request):
            _redirect(request, server, url)
            return server
    if server is None and model == decision.model:
        return None
    return await call.server_at(
        model, partial(_is_server, request.get("model_info"), request.get("api_base"))
    )


def lacks_a_deployment(decision: Decision) -> bool:
    """Whether the decision's server can be reached only by its `url`."""
    server, url = decision.server, decision.server_url
    return bool(server and url and not _serving(deployments_of(decision.model), server, url))


def _is_server(info: Mapping[str, Any] | None, api_base: object, name: str, url: str | None) -> bool:
    """Whether the deployment with this `model_info` and `api_base` is the site's server."""
    if info and name in (info.get("thinkwatt_server"), info.get("id")):
        return True
    return url is not None and isinstance(api_base, str) and _root(api_base) == _root(url)


def _serving(deployments: list[Deployment], name: str, url: str | None) -> list[Deployment]:
    return [
        each
        for each in deployments
        if _is_server(each.get("model_info"), each["litellm_params"].get("api_base"), name, url)
    ]


def _templates(deployments: list[Deployment], request: Mapping[str, Any]) -> list[Deployment]:
    """Those whose settings would suit another server of their model.

    None would for a response that is stored, since LiteLLM could not find it again.
    """
    return [] if is_stateful(request) else [each for each in deployments if _is_self_hosted(each)]


def _redirect(request: dict[str, Any], name: str, url: str) -> None:
    """Turn a request for a template to the server's `url`.

    That address comes from the site, and not from the gateway's operator, so no credential goes there.
    """
    _warn_once(name)
    for key in _CREDENTIALS:
        request.pop(key, None)
    suffix = "/v1" if str(request.get("api_base")).rstrip("/").endswith("/v1") else ""
    request |= {"api_base": _root(url) + suffix, "api_key": _NO_KEY, "extra_headers": dict(_NO_HEADERS)}
    # The template is not to be cooled down for another server's failure.
    request |= {"cooldown_time": 0, "model_info": {**(request.get("model_info") or {}), "cooldown_time": 0}}


def _is_self_hosted(deployment: Deployment) -> bool:
    params = deployment["litellm_params"]
    provider = params.get("custom_llm_provider") or str(params["model"]).partition("/")[0]
    return bool(params.get("api_base")) and provider in _SELF_HOSTED


@lru_cache(maxsize=1024)
def _warn_once(name: str) -> None:
    log.warning("LiteLLM has no deployment for server %r, so requests go to its url with no API key", name)


def _id_of(deployment: Deployment) -> object:
    return (deployment.get("model_info") or {}).get("id")


def _root(url: str) -> str:
    return url.rstrip("/").removesuffix("/v1").replace("://localhost", "://127.0.0.1")
