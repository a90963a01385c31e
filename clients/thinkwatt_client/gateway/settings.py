"""`callback_settings.thinkwatt` in LiteLLM's config, and what a request may change of it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from math import inf, nan
from typing import Any, cast

from thinkwatt_client.gateway.prompt import last_user_text
from thinkwatt_client.params import cap_of
from thinkwatt_client.requests import Task

Parser = Callable[[object], Any]


@dataclass(frozen=True, slots=True)
class Alias:
    defaults: Task
    fallback: str
    fallback_params: Mapping[str, Any]
    send_prompt: bool = False

    @property
    def pinned(self) -> bool:
        return "model" in self.defaults

    def with_prompt(self, task: Task, request: Mapping[str, Any]) -> Task:
        """The task with the text to find its class from, if the alias allows that and it names no class."""
        if not self.send_prompt or task.get("task_class") or not (text := last_user_text(request)):
            return task
        return {**task, "prompt": text}


@dataclass(frozen=True, slots=True)
class Settings:
    url: str
    aliases: Mapping[str, Alias]
    api_key: str | None = None
    timeout_s: float = 1.0
    breaker_failures: int = 3
    breaker_retry_s: float = 10.0


def settings_from(table: object) -> Settings:
    where = "callback_settings.thinkwatt"
    fields = _parse(where, table, _SETTINGS, required=("url", "aliases"))
    tables = fields.pop("aliases")
    aliases = {str(name): alias_from(f"{where}.aliases.{name}", each) for name, each in tables.items()}
    return Settings(aliases=aliases, **fields)


def alias_from(where: str, table: object, optional: Collection[str] = ()) -> Alias:
    """A routed alias, or with `model` a pinned one. `optional` names required keys that may be left out."""
    if isinstance(table, Mapping) and "model" in table:
        parsers, required = _PINNED, ("model", "max_tokens", "deadline_s")
    else:
        parsers, required = _ROUTED, ("deadline_s", "tolerance", "fallback")
    found = _parse(where, table, parsers, tuple(key for key in required if key not in optional))
    if "theta" in found and "task_class" in found:
        raise ValueError(f"{where}: give theta or task_class, not both")
    if (send_prompt := found.pop("send_prompt", False)) and found.keys() & {"theta", "task_class"}:
        raise ValueError(
            f"{where}: with send_prompt the site finds the class, so give no theta or task_class"
        )
    fallback, fallback_params = (
        found.pop("fallback", found.get("model", "")),
        found.pop("fallback_params", {}),
    )
    return Alias(cast(Task, found), fallback, fallback_params, send_prompt)


def task_from(alias: Alias, headers: Mapping[str, object], metadata: Mapping[str, object]) -> Task:
    """Headers come before metadata, and metadata before the alias's defaults."""
    asked: dict[str, Any] = {}
    for source, prefix, joint in ((metadata, "thinkwatt_", "_"), (headers, "x-thinkwatt-", "-")):
        known = {prefix + field.replace("_", joint): field for field in _REQUEST}
        for key, value in source.items():
            if not (key := key.lower()).startswith(prefix):
                continue
            if key not in known:
                raise ValueError(f"there is no {key[:100]!r}; a request may set {', '.join(known)}")
            asked[known[key]] = _checked(key, _REQUEST[known[key]], value)
    if alias.pinned:
        # A caller may send the same headers to every alias, but must not be left believing in a promise.
        if "tolerance" in asked:
            raise ValueError("this alias is pinned to one model, and so takes no tolerance")
        asked.pop("task_class", None)
    if "task_class" in asked:
        asked["theta"] = None
    return cast(Task, {**alias.defaults, **asked})


def _parse(
    where: str, table: object, parsers: Mapping[str, Parser], required: tuple[str, ...]
) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table with {', '.join(required)}")
    for key in table:
        if key not in parsers:
            raise ValueError(f"{where}: unknown key {key!r}; the keys are {', '.join(parsers)}")
    for key in required:
        if table.get(key) is None:
            raise ValueError(f"{where}.{key} is missing")
    return {k: _checked(f"{where}.{k}", parsers[k], v) for k, v in table.items() if v is not None}


def _checked(where: str, parser: Parser, value: object) -> Any:
    try:
        return parser(value)
    except ValueError as error:
        raise ValueError(f"{where} {error}") from None


def _number(value: object) -> float:
    """NaN if it is none, which fails every comparison. YAML reads 1e-3 as text, and headers are text."""
    try:
        return nan if isinstance(value, bool) else float(cast(str, value))
    except (TypeError, ValueError, OverflowError):
        return nan


def _seconds(value: object) -> float:
    if not 0 < (number := _number(value)) < inf:
        raise ValueError("must be a positive number of seconds")
    return number


def _chance(value: object) -> float:
    if not 0 < (number := _number(value)) < 1:
        raise ValueError("must be a number above 0 and below 1")
    return number


def _count(value: object) -> int:
    if not ((number := _number(value)) >= 1 and number.is_integer()):
        raise ValueError("must be a whole number, 1 or more")
    return int(number)


def _flag(value: object) -> bool:
    if (text := str(value).strip().lower()) not in ("true", "false", "1", "0"):
        raise ValueError("must be true or false")
    return text in ("true", "1")


def _text(value: object) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= 2000:
        raise ValueError("must be text of 1 to 2,000 characters")
    return value


def _names(value: object) -> list[str]:
    if not isinstance(value, list) or not value or not all(isinstance(each, str) for each in value):
        raise ValueError("must be a list of one or more names")
    return value


def _table(value: object) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise ValueError("must be a table with at least one key")
    return value


def _params(value: object) -> Mapping[str, Any]:
    cap_of(table := _table(value))
    return table


def _theta(value: object) -> dict[str, float]:
    if (
        not isinstance(value, Mapping)
        or value.keys() != {"ease", "skills"}
        or not abs(_number(value["ease"])) < inf
    ):
        raise ValueError("must be a table of the numbers ease and skills")
    return {"ease": _number(value["ease"]), "skills": _checked("skills", _count, value["skills"])}


_REQUEST: dict[str, Parser] = {
    "task_class": _text,
    "deadline_s": _seconds,
    "tolerance": _chance,
    "defer": _flag,
}
_PINNED: dict[str, Parser] = {
    "model": _text,
    "max_tokens": _count,
    "deadline_s": _seconds,
    "defer": _flag,
    "best_effort": _flag,
    "fallback": _text,
    "fallback_params": _params,
}
_ROUTED: dict[str, Parser] = _REQUEST | {
    "theta": _theta,
    "send_prompt": _flag,
    "models": _names,
    "best_effort": _flag,
    "fallback": _text,
    "fallback_params": _params,
}
_SETTINGS: dict[str, Parser] = {
    "url": _text,
    "api_key": _text,
    "timeout_s": _seconds,
    "breaker_failures": _count,
    "breaker_retry_s": _seconds,
    "aliases": _table,
}
