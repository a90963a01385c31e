"""What every route shares: its key check, limits, errors and timing."""

import asyncio
import codecs
import logging
from collections.abc import Callable, Coroutine
from time import perf_counter
from typing import Any, TypeVar, cast

import msgspec
from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from pydantic import TypeAdapter, ValidationError

from thinkwatt.api.keys import Role
from thinkwatt.api.overload import MAX_HELD_BYTES, MAX_WRITES, overloaded
from thinkwatt.api.problems import MEDIA_TYPE, invalid, problem_response
from thinkwatt.api.runtime import Runtime
from thinkwatt.errors import Refusal, Unavailable

T = TypeVar("T")

MAX_BODY_BYTES = 64 * 2**10
MAX_LIST_BODY_BYTES = 8 * 2**20
_BODY_TIMEOUT_S = 30.0
# Smaller bodies are bounded by their number alone, so that batches cannot crowd out single tasks.
_SMALL_BODY_BYTES = 1024
_HELD = "thinkwatt.held_bytes"

logger = logging.getLogger(__name__)


class Route(APIRoute):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        options["operation_id"] = endpoint.__name__
        super().__init__(path, endpoint, **options)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        extra = self.openapi_extra or {}
        roles: list[Role] = extra["x-roles"]
        # A route with a body parses it itself, straight from bytes, so FastAPI has nothing to add.
        direct = "requestBody" in extra and not self.param_convertors
        handle = self.endpoint if direct else super().get_route_handler()
        writes, path = self.methods != {"GET"}, self.path

        async def handler(request: Request) -> Response:
            started, runtime = perf_counter(), runtime_of(request)
            runtime.writes += writes
            try:
                _authorize(request, runtime, roles, writes)
                if writes and runtime.writes > MAX_WRITES:
                    raise overloaded("requests in hand")
                response: Response = await handle(request)
            except Exception as error:
                refusal = _refusal(error)
                runtime.traffic.refused(refusal.code)
                response = problem_response(refusal)
            finally:
                runtime.writes -= writes
                runtime.held_bytes -= request.scope.get(_HELD, 0)
            runtime.traffic.served(path, response.status_code, perf_counter() - started)
            return response

        return handler


def described(
    roles: tuple[Role, ...], *statuses: int, body: dict[str, Any] | None = None, **examples: object
) -> dict[str, Any]:
    """The decorator's arguments that say who may call a route, what it takes and how it may fail."""
    extra: dict[str, Any] = {"x-roles": list(roles)}
    if roles:
        extra["security"] = [{"key": []}, {}]
        statuses += (401, 403, 503)
    if body is not None:
        named = {
            name: {"summary": name.replace("_", " "), "value": value} for name, value in examples.items()
        }
        extra["requestBody"] = {
            "required": True,
            "content": {"application/json": {"schema": body, "examples": named}},
        }
        statuses += (400, 408, 413, 422)
    content = {MEDIA_TYPE: {"schema": schema("Problem")}}
    return {
        "openapi_extra": extra,
        "responses": {status: {"content": content} for status in sorted(statuses)},
    }


def schema(name: str) -> dict[str, Any]:
    return {"$ref": f"#/components/schemas/{name}"}


def runtime_of(request: Request) -> Runtime:
    return cast(Runtime, request.scope["app"].state.runtime)


def json_response(content: object) -> Response:
    return Response(msgspec.json.encode(content), media_type="application/json")


async def read_body(request: Request, limit: int = MAX_BODY_BYTES) -> bytes:
    message = await request.receive()
    body: bytes = message.get("body", b"")
    if message.get("more_body"):
        whole = bytearray(body)
        # Room is taken for all of it at once, so that large bodies do not each stall half read.
        declared = int(request.headers.get("content-length", 0))
        _hold(request, declared if declared <= limit else 0)
        try:
            async with asyncio.timeout(_BODY_TIMEOUT_S):
                while message.get("more_body") and len(whole) <= limit:
                    _hold(request, len(whole))
                    message = await request.receive()
                    whole += message.get("body", b"")
        except TimeoutError:
            raise Refusal("request_timeout", f"body: it took over {_BODY_TIMEOUT_S:g} s to arrive") from None
        body = bytes(whole)
    if len(body) > limit:
        raise Refusal("body_too_large", f"body: this route takes at most {limit} bytes")
    if len(body) > _SMALL_BODY_BYTES:
        _hold(request, len(body))
    return body.removeprefix(codecs.BOM_UTF8)


def _hold(request: Request, size: int) -> None:
    """Count a body towards the process's limit, until its request is answered."""
    runtime, more = runtime_of(request), size - request.scope.get(_HELD, 0)
    if size > _SMALL_BODY_BYTES and more > 0:
        if runtime.held_bytes + more > MAX_HELD_BYTES:
            raise overloaded("large bodies in hand")
        runtime.held_bytes += more
        request.scope[_HELD] = size


def parse(adapter: TypeAdapter[T], body: bytes) -> T:
    try:
        return adapter.validate_json(body)
    except ValidationError as error:
        raise invalid(error.errors(include_url=False, include_input=False)) from None


def _authorize(request: Request, runtime: Runtime, roles: list[Role], writes: bool) -> None:
    authorization = b""
    for name, value in request.scope["headers"]:
        if name == b"authorization":
            authorization = value
        elif name == b"sec-fetch-site" and writes and value in (b"cross-site", b"same-site"):
            # Without this, any web page could write to a keyless service on its visitor's loopback.
            raise Refusal("forbidden", "a page from another origin may not write to this service")
    if roles and runtime.keys:
        runtime.keys.check(authorization, roles)


def _refusal(error: Exception) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, RequestValidationError):
        return invalid({**each, "loc": each["loc"][1:]} for each in error.errors())
    if isinstance(error, Unavailable):
        return Refusal("unavailable", f"{error}; retry with the same id", retry_after_s=1.0)
    logger.error("a request failed", exc_info=error)
    return Refusal("internal_error", "the request failed; see the service's log")
