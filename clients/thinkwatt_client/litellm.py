"""The LiteLLM plug-in: name `thinkwatt_client.litellm.plugin` under `litellm_settings.callbacks`.

A request is dispatched once, before LiteLLM's router sees it. It is rewritten for each attempt, once the
router has chosen a deployment, so that a retry or a fallback starts from what the caller sent.
"""

from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from math import ceil
from random import getrandbits
from typing import Any
from urllib.parse import quote
from weakref import WeakKeyDictionary, WeakValueDictionary

import litellm
from fastapi import HTTPException
from litellm.integrations.custom_logger import CustomLogger

from thinkwatt_client.errors import Busy, ClientError, Refused, TaskFinished
from thinkwatt_client.gateway import rewrite
from thinkwatt_client.gateway.admission import Admission
from thinkwatt_client.gateway.call import Call
from thinkwatt_client.gateway.link import SiteDown, SiteLink, Ticket
from thinkwatt_client.gateway.needs import Api, Needs, needs_of
from thinkwatt_client.gateway.settings import Alias, Settings, settings_from, task_from
from thinkwatt_client.proxy import deployments, retries, servers, translation
from thinkwatt_client.proxy.hang_up import hang_up
from thinkwatt_client.proxy.transport import PooledClient
from thinkwatt_client.usage import usage_of

__all__ = ["plugin"]

# The key of the request's metadata under which LiteLLM's logs find what was decided.
_NOTE = "thinkwatt"
_KEY = "_thinkwatt_call"
# The header of a request whose task its sender has dispatched, and will settle.
_DISPATCHED = "thinkwatt-task-id"
_APIS: dict[str, Api] = {
    **dict.fromkeys(("acompletion", "completion"), "chat"),
    **dict.fromkeys(("atext_completion", "text_completion"), "completions"),
    **dict.fromkeys(("aresponses", "responses"), "responses"),
    **dict.fromkeys(("anthropic_messages", "aanthropic_messages"), "messages"),
    **dict.fromkeys(("aembedding", "embedding", "embeddings"), "embeddings"),
}


@dataclass(frozen=True, eq=False)
class _Undecided:
    """A request that the alias's fallback serves, since the site gave no decision."""

    alias: Alias
    needs: Needs
    note: dict[str, object]


class _Plugin(CustomLogger):  # type: ignore[misc]
    """The proxy calls only those hooks that this very class defines, so none may move to a base."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._aliases = settings.aliases
        self._admission = Admission(SiteLink(settings, PooledClient), deployments.describe)
        # A call lives as long as its request's logging object. The hooks that see a failure are not given
        # that, and find the call by a key in the metadata.
        self._calls: WeakKeyDictionary[object, Call | _Undecided] = WeakKeyDictionary()
        self._by_key: WeakValueDictionary[str, Call | _Undecided] = WeakValueDictionary()

    async def async_pre_call_hook(
        self, user_api_key_dict: object, cache: object, data: dict[str, Any], call_type: str
    ) -> dict[str, Any]:
        _metadata(data).pop(_NOTE, None)
        _metadata(data).pop(_KEY, None)
        if not isinstance(name := data.get("model"), str):
            return data
        call: Call | _Undecided | None
        try:
            if task_id := _headers(data).get(_DISPATCHED):
                call = await self._adopt(data, call_type, task_id)
            elif alias := self._aliases.get(name):
                call = await self._dispatch(data, call_type, alias)
            else:
                return data
        except (ValueError, ClientError) as error:
            raise _http_error(error) from None
        if call is not None:
            key = f"{getrandbits(128):x}"
            self._calls[data["litellm_logging_obj"]] = self._by_key[key] = call
            _metadata(data).update({_NOTE: call.note, _KEY: key})
            retries.carry_over_fallbacks(data, name, data["model"])
        if isinstance(call, Call):
            if call.needs.api in ("chat", "completions") and rewrite.ask_for_usage(data):
                call.ticket.hide_usage = True
                # Most of LiteLLM's streams read the options from here, as they were before this hook.
                data["litellm_logging_obj"].stream_options = data["stream_options"]
            keyless = servers.lacks_a_deployment(call.decision)
            # LiteLLM takes some engines' 401 for a bad request.
            if keyless or call.decision.request_params:
                retries.retry_a_refusal(data, name, data["model"])
            if keyless:
                retries.retry_a_missing_key(data, name, data["model"])
        return data

    async def async_filter_deployments(
        self,
        model: str,
        healthy_deployments: list[Any],
        request_kwargs: dict[str, Any] | None = None,
        **_: object,
    ) -> list[Any]:
        request = request_kwargs or {}
        if not isinstance(call := self._call(request), Call):
            return healthy_deployments
        # A stream that breaks is tried again with no word of its failure.
        call.fail()
        model = _metadata(request).get("model_group") or model
        is_retry = model == call.decision.model
        if is_retry and (other := await call.choose_again()) and (found := deployments.deployments_of(other)):
            return found
        call.moved_to = None
        return await servers.eligible(call, model, healthy_deployments, request)

    async def async_pre_call_deployment_hook(
        self, kwargs: dict[str, Any], call_type: Any
    ) -> dict[str, Any] | None:
        call, api = self._call(kwargs), _APIS.get(getattr(call_type, "value", ""))
        if call is None or api is None:
            return None
        if isinstance(call, _Undecided):
            params = call.alias.fallback_params
            if not params or _metadata(kwargs).get("model_group") != call.alias.fallback:
                return None
            return translation.steered(
                rewrite.with_own_params(kwargs, api, params, call.needs.cap), api, params
            )
        if (attempt := call.running) is None:
            model = call.moved_to or _metadata(kwargs).get("model_group") or call.decision.model
            attempt = await call.begin(model, await servers.aim(call, model, kwargs))
        request = call.rewrite(attempt, kwargs, api)
        return translation.steered(request, api, attempt.params) if attempt.params else request

    async def async_post_call_failure_deployment_hook(
        self, request_data: Mapping[str, Any], exception: Exception, call_type: object, **_: object
    ) -> None:
        if isinstance(call := self._call(request_data), Call):
            call.fail(getattr(exception, "status_code", None))

    async def async_post_call_success_deployment_hook(
        self, request_data: Mapping[str, Any], response: object, call_type: object
    ) -> None:
        """Read the answer here, since a guardrail may yet withhold it, and it was generated all the same."""
        call = self._call(request_data)
        if isinstance(call, Call) and call.running and not call.running.answer.usage:
            call.read(response)

    async def async_post_call_success_hook(
        self, data: dict[str, Any], user_api_key_dict: object, response: object
    ) -> None:
        if isinstance(call := self._call(data), Call):
            call.end(_from_cache(data))
            _attach(response, await call.energy())

    async def async_post_call_failure_hook(self, request_data: dict[str, Any], **_: object) -> None:
        if isinstance(call := self._call(request_data), Call):
            call.end()

    async def async_post_call_response_headers_hook(
        self, data: dict[str, Any], **_: object
    ) -> dict[str, str] | None:
        call = self._call(data)
        note = call.note if call else {}
        return {
            f"x-thinkwatt-{key.replace('_', '-')}": quote(str(value), safe="/:,@+")
            for key, value in note.items()
        } or None

    async def async_post_call_streaming_iterator_hook(
        self, user_api_key_dict: object, response: Any, request_data: dict[str, Any]
    ) -> AsyncIterator[Any]:
        if not isinstance(call := self._call(request_data), Call):
            async for chunk in response:
                yield chunk
            return
        try:
            async for chunk in response:
                has_text = call.read(chunk, streamed=True)
                if not has_text and usage_of(chunk) and not _has_finish(chunk):
                    if call.ticket.hide_usage:
                        continue
                    if call.finished:
                        call.end(_from_cache(request_data))
                        _attach(getattr(chunk, "response", chunk), await call.energy())
                yield chunk
        finally:
            call.end(_from_cache(request_data))

    async def _dispatch(self, data: dict[str, Any], call_type: str, alias: Alias) -> Call | _Undecided:
        needs = needs_of(data, _api(call_type))
        metadata = {**_table(data.get("metadata")), **_metadata(data)}
        task = alias.with_prompt(needs.task(task_from(alias, _headers(data), metadata)), data)
        if not alias.pinned and (holder := deployments.holder_of(data)):
            task["models"] = [holder["model_name"]]
        try:
            ticket = await self._admission.admit(data, needs, task, hang_up)
        except SiteDown as reason:
            data["model"] = alias.fallback
            return _Undecided(alias, needs, {"model": alias.fallback, "fallback": str(reason)})
        data["model"] = ticket.decision.model
        return Call(self._admission, needs, ticket, task, alias)

    async def _adopt(self, data: dict[str, Any], call_type: str, task_id: str) -> Call | None:
        """The site is asked, so that the header cannot take a request past its alias unbooked."""
        try:
            decision = await self._admission.link.look_up(lambda site: site.task(task_id))
        except ClientError as error:
            if isinstance(error, Refused) and error.code == "unknown_task":
                raise ValueError(f"{_DISPATCHED} names no task of the site") from None
            return None
        if decision.state in ("settled", "cancelled") or decision.model != data["model"]:
            raise ValueError(f"{_DISPATCHED} names a task that is {decision.state} on {decision.model!r}")
        return Call(self._admission, needs_of(data, _api(call_type)), Ticket(decision), None, None)

    def _call(self, data: Mapping[str, Any]) -> Call | _Undecided | None:
        if isinstance(logging := data.get("litellm_logging_obj"), litellm.Logging):
            return self._calls.get(logging)
        return self._by_key.get(str(_metadata(data).get(_KEY)))


def _api(call_type: str) -> Api:
    if call_type not in _APIS:
        raise ValueError(
            "this model is served at /v1/chat/completions, /v1/responses, /v1/messages, /v1/completions and, "
            "if it is pinned, /v1/embeddings"
        )
    return _APIS[call_type]


def _http_error(error: Exception) -> HTTPException:
    if isinstance(error, Busy):
        retry_after = str(max(ceil(error.retry_after_s or 1), 1))
        return HTTPException(429, f"thinkwatt: {error}", {"retry-after": retry_after})
    # Not 409 for a finished task, which OpenAI's clients would answer by sending the request again.
    status = error.status if isinstance(error, Refused) else 410 if isinstance(error, TaskFinished) else 400
    return HTTPException(status, f"thinkwatt: {error}")


def _attach(answer: object, energy: Mapping[str, object] | None) -> None:
    if energy and isinstance(answer, dict):
        answer["energy"] = energy
    elif energy and getattr(answer, "model_config", {}).get("extra") == "allow":
        answer.energy = energy  # type: ignore[attr-defined]


def _metadata(data: Mapping[str, Any]) -> dict[str, Any]:
    """LiteLLM's own. On the Responses and Messages APIs, `metadata` is the vendor's field."""
    return _table(data.get("litellm_metadata") or data.get("metadata"))


def _headers(data: Mapping[str, Any]) -> dict[str, Any]:
    return _table(_table(data.get("proxy_server_request")).get("headers"))


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _from_cache(data: Mapping[str, Any]) -> bool:
    details = getattr(data.get("litellm_logging_obj"), "caching_details", None)
    return bool(details and details.get("cache_hit"))


def _has_finish(chunk: object) -> bool:
    return any(choice.finish_reason for choice in getattr(chunk, "choices", ()))


# LiteLLM takes an instance, and has read its config by the time it imports this module.
plugin = _Plugin(settings_from(litellm.callback_settings.get("thinkwatt")))
