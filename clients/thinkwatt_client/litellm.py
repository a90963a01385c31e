"""The LiteLLM plug-in: name `thinkwatt_client.litellm.plugin` under `litellm_settings.callbacks`."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from math import ceil
from typing import Any
from urllib.parse import quote

import litellm
from fastapi import HTTPException
from litellm.integrations.custom_logger import CustomLogger

from thinkwatt_client.errors import Busy, Refused, TaskFinished
from thinkwatt_client.gateway import rewrite
from thinkwatt_client.gateway.desk import Desk, SiteDown, Ticket
from thinkwatt_client.gateway.settings import Alias, Settings, settings_from, task_from
from thinkwatt_client.requests import Task
from thinkwatt_client.usage import usage_of

__all__ = ["plugin"]

# The key of the request's metadata under which the hooks, and LiteLLM's logs, find what was decided.
_NOTE = "thinkwatt"
# How long LiteLLM is given to count the tokens of a stream that was cut short.
_GRACE_S = 2.0
# llama.cpp and Ollama do not count the thinking. LiteLLM guesses it with another tokenizer, which would
# show overruns that never happened.
_NO_REASONING_COUNT = frozenset({"thinking_budget_tokens", "think"})


class _Plugin(CustomLogger):  # type: ignore[misc]
    """The proxy calls only those hooks that this very class defines, so none may move to a base."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._aliases = settings.aliases
        self._desk = Desk(settings)

    async def async_pre_call_hook(
        self, user_api_key_dict: object, cache: object, data: dict[str, Any], call_type: str
    ) -> dict[str, Any]:
        if isinstance(metadata := data.get("metadata"), dict):
            metadata.pop(_NOTE, None)
        if not isinstance(name := data.get("model"), str) or (alias := self._aliases.get(name)) is None:
            return data
        try:
            note = await self._route(data, alias, _task(data, alias, call_type))
        except Busy as error:
            retry_after = str(max(ceil(error.retry_after_s or 1), 1))
            raise HTTPException(429, f"thinkwatt: {error}", {"retry-after": retry_after}) from None
        except Refused as error:
            raise HTTPException(error.status, f"thinkwatt: {error}") from None
        except TaskFinished as error:
            # Not 409, which OpenAI's clients would answer by sending the request again.
            raise HTTPException(410, f"thinkwatt: {error}") from None
        data.setdefault("metadata", {})[_NOTE] = note
        return data

    async def async_post_call_response_headers_hook(
        self, data: dict[str, Any], **_: object
    ) -> dict[str, str] | None:
        return {
            f"x-thinkwatt-{key.replace('_', '-')}": quote(str(value), safe="/:,@+")
            for key, value in _note(data).items()
        } or None

    async def async_post_call_success_hook(
        self, data: dict[str, Any], user_api_key_dict: object, response: object
    ) -> None:
        self._end(data, response)

    async def async_log_success_event(
        self, kwargs: dict[str, Any], response_obj: object, start_time: object, end_time: object
    ) -> None:
        self._end(kwargs.get("litellm_params") or {}, None if kwargs.get("cache_hit") else response_obj)

    async def async_post_call_failure_hook(self, request_data: dict[str, Any], **_: object) -> None:
        self._end(request_data, None)

    async def async_post_call_streaming_iterator_hook(
        self, user_api_key_dict: object, response: Any, request_data: dict[str, Any]
    ) -> AsyncIterator[Any]:
        if (ticket := self._ticket(request_data)) is None:
            async for chunk in response:
                yield chunk
            return
        with_usage, generated = None, not _from_cache(request_data)
        try:
            async for chunk in response:
                has_text = _has_text(chunk)
                ticket.chunks += has_text and generated
                if usage_of(chunk):
                    with_usage = chunk
                    if ticket.hide_usage and not has_text and not _has_finish(chunk):
                        continue
                yield chunk
        finally:
            ticket.stopped_at = time.monotonic()
            if with_usage is not None:
                self._end(request_data, with_usage)
            else:
                asyncio.get_running_loop().call_later(_GRACE_S, self._desk.end, ticket.decision.id)

    async def _route(self, data: dict[str, Any], alias: Alias, task: Task) -> dict[str, object]:
        try:
            ticket = await self._desk.admit(task)
        except SiteDown as reason:
            rewrite.fall_back(data, alias.fallback, alias.fallback_params)
            return {"model": alias.fallback, "fallback": str(reason)}
        decision = ticket.decision
        capped = rewrite.follow(data, decision)
        ticket.hide_usage = rewrite.ask_for_usage(data)
        note = {"task_id": decision.id, "model": decision.model, "token_budget": decision.token_budget}
        if misses := [*decision.misses, *["token_cap"] * capped]:
            note["misses"] = ",".join(misses)
        return note

    def _ticket(self, data: Mapping[str, Any]) -> Ticket | None:
        return self._desk.tickets.get(str(_note(data).get("task_id")))

    def _end(self, data: Mapping[str, Any], reply: object) -> None:
        if (ticket := self._ticket(data)) is None:
            return
        usage = None if _from_cache(data) else usage_of(reply)
        if usage and not _NO_REASONING_COUNT.isdisjoint(ticket.decision.request_params):
            usage.pop("reasoning_tokens", None)
        self._desk.end(ticket.decision.id, usage)


def _task(data: Mapping[str, Any], alias: Alias, call_type: str) -> Task:
    try:
        if call_type not in ("acompletion", "completion"):
            raise ValueError("this model is served at /v1/chat/completions only")
        if data.get("n") not in (None, 1):
            raise ValueError("a budget is for one answer; send a request for each, with n left at 1")
        rewrite.callers_cap(data)
        headers = (data.get("proxy_server_request") or {}).get("headers") or {}
        task = task_from(alias, headers, data.get("metadata") or {})
    except ValueError as error:
        raise HTTPException(400, f"thinkwatt: {error}") from None
    return {**task, "prompt_tokens": rewrite.prompt_tokens(data)}


def _note(data: Mapping[str, Any]) -> Mapping[str, object]:
    metadata = data.get("metadata")
    note = metadata.get(_NOTE) if isinstance(metadata, Mapping) else None
    return note if isinstance(note, Mapping) else {}


def _from_cache(data: Mapping[str, Any]) -> bool:
    details = getattr(data.get("litellm_logging_obj"), "caching_details", None)
    return bool(details and details.get("cache_hit"))


def _has_text(chunk: object) -> bool:
    return any(
        getattr(choice.delta, part, None)
        for choice in getattr(chunk, "choices", ())
        for part in ("content", "reasoning_content", "tool_calls")
    )


def _has_finish(chunk: object) -> bool:
    return any(choice.finish_reason for choice in getattr(chunk, "choices", ()))


# LiteLLM takes an instance, and has read its config by the time it imports this module.
plugin = _Plugin(settings_from(litellm.callback_settings.get("thinkwatt")))
