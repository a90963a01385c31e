"""What each of the client's methods does, written once for both clients."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from math import inf
from typing import Any, TypeVar
from urllib.parse import quote
from uuid import uuid4

from thinkwatt_client.errors import ClientError, Refused, TaskFinished, Unreachable, refusal
from thinkwatt_client.exchange import (
    Patience,
    Reply,
    Send,
    Steps,
    backoff_s,
    document_of,
    exchange,
    is_passing,
)
from thinkwatt_client.requests import Reading, Report, Task
from thinkwatt_client.responses import Decision, Harvested, Releases, Server, decision_from

log = logging.getLogger("thinkwatt_client")

T = TypeVar("T")

# Below the 60 s after which common proxies drop an idle connection.
POLL_S = 30.0
_LAST_MOMENT_S = 0.1


def new_id() -> str:
    return uuid4().hex


def dispatch(patience: Patience, task: Task, own_id: str | None = None) -> Steps[Decision]:
    """`own_id` is the id to use if the task has none."""
    body = _with_id(task, own_id)
    sent_at = time.monotonic()
    until = sent_at + _deadline_s(body)

    def with_the_time_left() -> object:
        nonlocal sent_at
        sent_at = time.monotonic()
        return body | {"deadline_s": max(until - sent_at, 1e-3)}

    # A caller who names the task may send it again, and must then meet the same body.
    rewrite = with_the_time_left if task.get("id") is None and until < inf else None
    document = yield from exchange(patience, "POST", "/v1/dispatch", body, until=until, rewrite=rewrite)
    return _read(decision_from, document, sent_at)


def dispatch_batch(patience: Patience, tasks: Iterable[Task]) -> Steps[list[Decision | Refused]]:
    bodies = [_with_id(task) for task in tasks]
    sent_at = time.monotonic()
    until = sent_at + min(map(_deadline_s, bodies), default=inf)
    document = yield from exchange(
        patience, "POST", "/v1/dispatch/batch", {"tasks": bodies}, until=until, first_try_s=inf
    )
    return _read(
        lambda: [
            decision_from(each, sent_at) if "id" in each else refusal(each) for each in document["results"]
        ]
    )


def quote_task(patience: Patience, task: Task) -> Steps[Decision]:
    return _read(decision_from, (yield from exchange(patience, "POST", "/v1/quote", _given(task))))


def look_up(patience: Patience, task_id: str, wait_s: float) -> Steps[Decision]:
    path = f"{_path(task_id)}?wait_s={wait_s:.3f}"
    return _read(decision_from, (yield from exchange(patience, "GET", path, wait_s=max(wait_s, 0.0))))


def settle(patience: Patience, task_id: str, report: Report) -> Steps[Decision]:
    """A service older than the client is told as much as it understands, so that the run is still booked."""
    path, body = f"{_path(task_id)}/settle", _given(report)
    try:
        document = yield from exchange(patience, "POST", path, body)
    except Refused as refused:
        # A misspelt field is no field of `Report`, and is still refused.
        if not (newer := _unknown_fields(refused) & Report.__annotations__.keys()):
            raise
        _warn_of_an_older_service(", ".join(sorted(newer)))
        known = {key: value for key, value in body.items() if key not in newer}
        document = yield from exchange(patience, "POST", path, known)
    return _read(decision_from, document)


def cancel(patience: Patience, task_id: str) -> Steps[Decision]:
    return _read(decision_from, (yield from exchange(patience, "DELETE", _path(task_id))))


def harvest(patience: Patience, readings: Reading | Iterable[Reading]) -> Steps[Harvested]:
    body = dict(readings) if isinstance(readings, Mapping) else list(readings)
    document: Harvested = yield from exchange(patience, "POST", "/v1/harvest", body)
    return document


def outlook(patience: Patience, horizon_s: float | None) -> Steps[dict[str, Any]]:
    query = "" if horizon_s is None else f"?horizon_s={quote(str(horizon_s))}"
    document: dict[str, Any] = yield from exchange(patience, "GET", f"/v1/outlook{query}")
    return document


def set_server(patience: Patience, name: str, up: bool) -> Steps[Server]:
    path = f"/v1/servers/{_segment(name, 'the name of a server')}"
    document: Server = yield from exchange(patience, "POST", path, {"up": up})
    return document


def wait(patience: Patience, decision: Decision) -> Steps[Decision]:
    """Poll until the task is released. Whatever the service does, return by `start_by`."""
    if decision.state == "waiting" and decision.start_by_monotonic is None:
        raise ValueError("only a decision from dispatch or dispatch_batch knows when to start unprompted")
    start_by, failures = decision.start_by_monotonic or 0.0, 0
    while decision.state == "waiting":
        asked_at = time.monotonic()
        if (left_s := start_by - asked_at) <= _LAST_MOMENT_S:
            yield max(left_s, 0.0)
            # What the service records too, whenever it next runs.
            return replace(
                decision, state="released", started_at=decision.start_by, release_reason="deadline"
            )
        connect_s, read_s = patience.split(left_s, POLL_S)
        wait_s = min(POLL_S, 0.9 * read_s)
        reply: Reply = yield Send("GET", f"{_path(decision.id)}?wait_s={wait_s:.3f}", None, connect_s, read_s)
        try:
            decision = replace(_read(decision_from, document_of(reply)), start_by_monotonic=start_by)
            # A service that is shutting down answers every poll at once.
            failed = decision.state == "waiting" and time.monotonic() - asked_at < wait_s / 2
        except ClientError:
            failed = True
        failures = failures + 1 if failed else 0
        if failed:
            yield max(min(backoff_s(reply, failures), start_by - time.monotonic()), 0.0)
    if decision.state in ("settled", "cancelled"):
        raise TaskFinished(f"task {decision.id!r} was {decision.state} elsewhere while it waited")
    return decision


def next_releases(patience: Patience, after: int, wait_s: float) -> Steps[Releases]:
    """One page. An outage gives an empty page within `wait_s` and a time-out, so the caller can act."""
    asked_at, path = time.monotonic(), f"/v1/releases?after={after}&wait_s={wait_s:.3f}"
    reply: Reply = yield Send("GET", path, None, *patience.split(inf, max(wait_s, 0.0)))
    try:
        document = document_of(reply)
        page = _read(
            lambda: Releases([decision_from(each) for each in document["releases"]], document["cursor"])
        )
    except ClientError as error:
        if not is_passing(error):
            raise
        page = Releases([], after, error)
    if not page.decisions:
        yield max(min(backoff_s(reply, 4), asked_at + max(wait_s, _LAST_MOMENT_S) - time.monotonic()), 0.0)
    return page


def _read(parse: Callable[..., T], *arguments: object) -> T:
    try:
        return parse(*arguments)
    except (KeyError, TypeError) as error:
        raise Unreachable(
            f"the answer is not thinkwatt's; check the URL and any proxy ({error!r})"
        ) from error


def _unknown_fields(refused: Refused) -> set[str]:
    errors = refused.problem.get("errors") or ()
    return {each["field"] for each in errors if each["message"] == "there is no such field"}


@lru_cache(maxsize=64)
def _warn_of_an_older_service(fields: str) -> None:
    """Cached, so that it is said once."""
    log.warning("the service is older than this client, so settlements go without %s; upgrade it", fields)


def _with_id(task: Task, own_id: str | None = None) -> dict[str, object]:
    body = _given(task)
    return body if "id" in body else {"id": own_id or new_id()} | body


def _given(fields: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in fields.items() if value is not None}


def _deadline_s(body: Mapping[str, object]) -> float:
    """In real time. A replay's deadlines are not, and a bad one is for the service to name."""
    deadline_s = body.get("deadline_s")
    if "at" in body or not isinstance(deadline_s, int | float) or not 0 < deadline_s < 1e18:
        return inf
    return deadline_s


def _path(task_id: str) -> str:
    return "/v1/tasks/" + _segment(task_id, "a task's id")


def _segment(text: str, what: str) -> str:
    if not text.strip(".") or "/" in text:
        raise ValueError(f"{text!r} is not {what}, which has no slash and is not empty or all dots")
    return quote(text, safe="")
