"""Steering LiteLLM's translation between APIs, so that a request reaches its engine with its budget."""

from collections.abc import Mapping
from typing import Any

from thinkwatt_client.gateway.needs import Api
from thinkwatt_client.gateway.rewrite import carries

_STATEFUL = ("store", "previous_response_id", "conversation", "background")


def is_stateful(request: Mapping[str, Any]) -> bool:
    """Whether it stores a response or continues one, and so needs the engine's own Responses API."""
    return any(map(request.get, _STATEFUL))


def steered(request: dict[str, Any], api: Api, params: Mapping[str, Any]) -> dict[str, Any]:
    """LiteLLM calls the plug-in's hook again with each translation that it makes."""
    if api == "responses" and not carries(api, params) and not is_stateful(request):
        return request | {"use_chat_completions_api": True}
    if api == "messages" and request.get("custom_llm_provider") == "openai" and "top_k" in request:
        # These go by way of the Responses API, whose translator refuses a key that the engine would take.
        request["extra_body"] = {**(request.get("extra_body") or {}), "top_k": request.pop("top_k")}
    return request
