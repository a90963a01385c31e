"""A line as the site's task, and as an engine's request. The reading and rewriting are the gateway's."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from thinkwatt.batches.catalog import Catalog
from thinkwatt.batches.problems import invalid, quoted
from thinkwatt.batches.records import Batch, Line
from thinkwatt.batches.settings import Settings
from thinkwatt.errors import InputError
from thinkwatt_client import Decision, Task
from thinkwatt_client.engines import ENGINES
from thinkwatt_client.gateway import rewrite
from thinkwatt_client.gateway.needs import Api, Needs, callers_cap, needs_of
from thinkwatt_client.gateway.settings import Alias, alias_from, task_from
from thinkwatt_client.params import cap_of

APIS: dict[str, Api] = {
    "/v1/chat/completions": "chat",
    "/v1/completions": "completions",
    "/v1/responses": "responses",
    "/v1/embeddings": "embeddings",
}

_BEST_EFFORT = "thinkwatt_best_effort"
_METADATA = ("thinkwatt_tolerance", "thinkwatt_task_class", _BEST_EFFORT)
# With no file of aliases, this one is routed by a batch's metadata alone.
_AUTO, _NO_DEFAULTS = "auto", Alias({"deadline_s": inf}, "", {})
_MOST_TOKENS = 10**8
# A prompt may be this much longer than its estimate.
_PROMPT_ERROR = 1.5


@dataclass(frozen=True, slots=True)
class Asked:
    """A routed line has an `alias`, and its `model` is only a guess. It may generate `tokens`."""

    task: dict[str, Any]
    model: str
    alias: str | None
    tokens: int
    capped: bool


@dataclass(frozen=True, slots=True)
class Request:
    model: str
    body: dict[str, Any]
    params: Mapping[str, Any] = field(default_factory=dict)
    misses: frozenset[str] = frozenset()


def load_aliases(path: Path) -> dict[str, Alias]:
    try:
        document = tomllib.loads(path.read_text("utf-8-sig"))
        if document.keys() != {"aliases"} or not isinstance(document["aliases"], dict):
            raise ValueError("it must hold tables such as [aliases.auto], and nothing else")
        return {
            name: alias_from(f"aliases.{name}", table, optional=("deadline_s", "max_tokens"))
            for name, table in document["aliases"].items()
        }
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def check_metadata(metadata: Mapping[str, str]) -> None:
    for key in metadata:
        if key.lower().startswith("thinkwatt_") and key not in _METADATA:
            raise invalid("metadata", f"there is no {quoted(key)}; a batch may set {', '.join(_METADATA)}")
    if metadata.get(_BEST_EFFORT, "true").lower() not in ("true", "false"):
        raise invalid("metadata", f"{_BEST_EFFORT} must be true or false")
    try:
        _routed(_NO_DEFAULTS, metadata)
    except ValueError as error:
        raise invalid("metadata", str(error)) from None


def best_effort(batch: Batch) -> bool:
    return (batch.metadata or {}).get(_BEST_EFFORT, "").lower() == "true"


def asked_by(body: dict[str, Any], batch: Batch, catalog: Catalog, settings: Settings) -> Asked:
    name = body["model"]
    try:
        needs = needs_of(body, APIS[batch.endpoint])
        alias = settings.aliases.get(name)
        if alias is None and name == _AUTO and name not in catalog.models:
            alias = _NO_DEFAULTS
        if alias is not None and not alias.pinned:
            return _to_route(body, alias, needs, batch, catalog, settings)
    except ValueError as error:
        raise invalid("body", str(error)) from None
    model = str(alias.defaults["model"]) if alias else name
    if catalog.models and model not in catalog.models:
        known = ", ".join([*catalog.models, *settings.aliases])[:500]
        raise invalid(
            "body.model", f"there is no model {quoted(model)}; there are {known}", "model_not_found"
        )
    task = needs.task({"model": model, "max_tokens": _default_cap(name, settings), "deadline_s": inf})
    tokens = min(task["max_tokens"] or 1, _MOST_TOKENS)
    context = catalog.context_tokens(model) or _MOST_TOKENS
    pinned = _pinned(model, tokens, needs.prompt_tokens, catalog)
    return Asked(pinned, model, None, min(tokens, context * needs.answers), needs.cap < inf)


def on_fallback(line: Line, catalog: Catalog, settings: Settings) -> Line:
    """A routed line of which the site can promise nothing, as a task that is pinned to its fallback."""
    alias = settings.aliases.get(line.alias or "", _NO_DEFAULTS)
    tokens = min(line.task.get("max_tokens") or settings.default_max_tokens, cap_of(alias.fallback_params))
    return replace(
        line, task=_pinned(alias.fallback or line.model, int(tokens), line.task["prompt_tokens"], catalog)
    )


def request_for(
    body: dict[str, Any],
    batch: Batch,
    line: Line,
    decision: Decision | None,
    catalog: Catalog,
    settings: Settings,
) -> Request:
    """Without a decision, a routed line runs on its alias's fallback."""
    api, alias = APIS[batch.endpoint], settings.aliases.get(line.alias or "", _NO_DEFAULTS)
    if "model" not in line.task and decision is not None:
        result = rewrite.rewritten(body, api, decision.request_params, rewrite.Target(decision.model))
        request = result.request | {"model": decision.model}
        return Request(decision.model, request, decision.request_params, frozenset(result.misses))
    model, cap = alias.fallback or line.model, _default_cap(body["model"], settings)
    if alias.fallback_params:
        body = rewrite.with_own_params(body, api, alias.fallback_params, callers_cap(body))
    # Near the end of the context, a cap of ours could get the request refused, and the context is a cap.
    fits = _PROMPT_ERROR * line.task["prompt_tokens"] + cap <= (catalog.context_tokens(model) or inf)
    if api != "embeddings" and fits and callers_cap(body) == inf:
        body = rewrite.with_own_params(body, api, {_cap_key(api, catalog, model): cap}, inf)
    return Request(model, body | {"model": model}, {}, frozenset(["fallback"] if line.alias else []))


def _pinned(model: str, tokens: int, prompt_tokens: int, catalog: Catalog) -> dict[str, Any]:
    """Whether the request fits the model is for the engine to say: our count of its prompt is an estimate."""
    context = catalog.context_tokens(model) or _MOST_TOKENS
    prompt_tokens = min(prompt_tokens, context - 1)
    return {
        "model": model,
        "max_tokens": min(tokens, context - prompt_tokens),
        "prompt_tokens": prompt_tokens,
    }


def _to_route(
    body: dict[str, Any], alias: Alias, needs: Needs, batch: Batch, catalog: Catalog, settings: Settings
) -> Asked:
    name = body["model"]
    task: dict[str, Any] = dict(alias.with_prompt(needs.task(_routed(alias, batch.metadata or {})), body))
    if task.get("tolerance") is None:
        raise ValueError(f"to have {quoted(name)} routed, give the batch the metadata thinkwatt_tolerance")
    for key in ("deadline_s", "defer"):
        task.pop(key, None)
    if best_effort(batch):
        task["best_effort"] = True
    if needs.cap < inf:
        task["max_tokens"] = min(max(int(needs.cap), 1), _MOST_TOKENS)
    if not (model := alias.fallback or next(iter(catalog.models), "")):
        raise ValueError(f"{quoted(name)} cannot be routed before the dispatcher has been reached")
    return Asked(task, model, name, task.get("max_tokens", settings.default_max_tokens), needs.cap < inf)


def _routed(alias: Alias, metadata: Mapping[str, str]) -> Task:
    return task_from(alias, {}, {key: value for key, value in metadata.items() if key != _BEST_EFFORT})


def _default_cap(name: str, settings: Settings) -> int:
    alias = settings.aliases.get(name)
    return (alias.defaults.get("max_tokens") if alias else None) or settings.default_max_tokens


def _cap_key(api: Api, catalog: Catalog, model: str) -> str:
    rules = ENGINES.get(catalog.models[model].engine) if model in catalog.models else None
    return rules.cap[0] if api == "chat" and rules and len(rules.cap) == 1 else "max_tokens"
