"""Steering LiteLLM's translation between APIs, so that a request reaches its engine with its budget."""

from collections.abc import Mapping
from typing import Any

from thinkwatt_client.gateway.needs import Api
from thinkwatt_client.gateway.rewrite import carries

# A request with any of these needs the engine's own Responses API.
_STATEFUL = ("store", "previous_response_id", "conversation", "background")


def steered(request: dict[str, Any], api: Api, params: Mapping[str, Any]) -> dict[str, Any]:
    """LiteLLM calls the plug-in's hook again with each translation that it makes."""
    if api == "responses" and not carries(api, params) and not any(map(request.get, _STATEFUL)):
        return request | {"use_chat_completions_api": True}
    if api == "messages" and request.get("custom_llm_provider") == "openai" and "top_k" in request:
        # These go by way of the Responses API, whose translator refuses a key that the engine would take.
        request["extra_body"] = {**(request.get("extra_body") or {}), "top_k": request.pop("top_k")}
    return request
