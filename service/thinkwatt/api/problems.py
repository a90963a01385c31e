"""Errors as RFC 9457 problem documents."""

from collections.abc import Iterable, Mapping
from http import HTTPStatus
from math import ceil
from typing import Any

import msgspec
from pydantic import BaseModel, Field
from starlette.responses import Response

from thinkwatt.api.decisions import Candidate
from thinkwatt.errors import Refusal

MEDIA_TYPE = "application/problem+json"
STATUS_BY_CODE = {
    "invalid_json": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "unknown_task": 404,
    "unknown_server": 404,
    "method_not_allowed": 405,
    "request_timeout": 408,
    "id_conflict": 409,
    "already_finished": 409,
    "body_too_large": 413,
    "invalid_request": 422,
    "infeasible": 422,
    "unknown_model": 422,
    "unknown_task_class": 422,
    "unfamiliar_prompt": 422,
    "implausible_reading": 422,
    "time_in_future": 422,
    "time_too_old": 422,
    "too_many_sources": 422,
    "at_capacity": 429,
    "queue_full": 429,
    "too_many_waiters": 429,
    "internal_error": 500,
    "overloaded": 503,
    "unavailable": 503,
}


class FieldError(BaseModel):
    field: str
    message: str


class Problem(BaseModel):
    type: str
    title: str
    status: int
    code: str = Field(description=f"Stable. One of: {', '.join(STATUS_BY_CODE)}.")
    detail: str
    errors: list[FieldError] | None = Field(None, description="With invalid_request.")
    min_deadline_s: float | None = Field(None, description="With infeasible: at the same tolerance.")
    min_tolerance: float | None = Field(None, description="With infeasible: at the same deadline.")
    candidates: list[Candidate] | None = Field(None, description="With an infeasible quote.")
    retry_after_s: float | None = Field(None, description="With 429 and 503.")


def problem(refusal: Refusal) -> dict[str, object]:
    status = STATUS_BY_CODE[refusal.code]
    return {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": refusal.code,
        "detail": refusal.detail,
        **refusal.extra,
    }


def problem_response(refusal: Refusal) -> Response:
    status, headers = STATUS_BY_CODE[refusal.code], {}
    if isinstance(retry_after_s := refusal.extra.get("retry_after_s"), float):
        headers["Retry-After"] = str(max(ceil(retry_after_s), 1))
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    return Response(msgspec.json.encode(problem(refusal)), status, headers, MEDIA_TYPE)


def invalid(errors: Iterable[Mapping[str, Any]]) -> Refusal:
    """From pydantic's errors. Values are never echoed, and names only in part."""
    found = []
    for error in errors:
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] == "json_invalid":
            return Refusal("invalid_json", f"body: {message}")
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:100]}" for part in error["loc"])
        message = "there is no such field" if error["type"] == "extra_forbidden" else message
        found.append({"field": field.removeprefix(".") or "body", "message": message})
        if len(found) == 20:
            break
    detail = "; ".join(f"{each['field']}: {each['message']}" for each in found)
    return Refusal("invalid_request", detail, errors=found)
