"""Errors in the shapes that OpenAI's clients read."""

from thinkwatt.errors import Refusal

_STATUS_BY_CODE = {
    "invalid_api_key": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "request_timeout": 408,
    "too_large": 413,
    "rate_limit_exceeded": 429,
    "internal_error": 500,
    "unavailable": 503,
    "insufficient_storage": 507,
}


def invalid(param: str | None, detail: str, code: str = "invalid_request") -> Refusal:
    return Refusal(code, detail, param=param)


def status_of(refusal: Refusal) -> int:
    return _STATUS_BY_CODE.get(refusal.code, 400)


def error_object(refusal: Refusal) -> dict[str, object]:
    kind = "server_error" if status_of(refusal) >= 500 else "invalid_request_error"
    return {
        "error": {
            "message": refusal.detail,
            "type": kind,
            "param": refusal.extra.get("param"),
            "code": refusal.code,
        }
    }


def quoted(value: object) -> str:
    """A user's value for a message: escaped, and cut short."""
    text = repr(value)
    return text if len(text) <= 100 else f"{text[:99]}…"
