"""The ASGI application."""

from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from pydantic.json_schema import models_json_schema
from starlette.exceptions import HTTPException

from thinkwatt.api.problems import problem_response
from thinkwatt.api.requests import BatchRequest, GridRequest, ReadingRequest, ServerRequest, SettleRequest
from thinkwatt.api.routes import dispatch, grid, harvest, outlook, page, servers, site, tasks
from thinkwatt.api.runtime import Runtime
from thinkwatt.errors import Refusal

_SUMMARY = "Which reasoning model to use, how long to let it think and when to start."
_DESCRIPTION = (
    "Quantities are SI, with the unit in the name. Requests take times as RFC 3339 with a zone or as Unix "
    "seconds; answers give Unix seconds. `x-roles` lists the keys that may call a route, if there are keys."
)


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Adds the schemas of the bodies that routes parse themselves."""
        spec = super().openapi()
        bodies = [
            (model, "validation")
            for model in (BatchRequest, SettleRequest, ReadingRequest, ServerRequest, GridRequest)
        ]
        _, found = models_json_schema(bodies, ref_template="#/components/schemas/{model}")  # type: ignore[arg-type]
        spec["components"]["schemas"].update(found["$defs"])
        spec["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        return spec


def create_app(runtime: Runtime) -> FastAPI:
    app = _App(
        title="thinkwatt",
        version=version("thinkwatt"),
        summary=_SUMMARY,
        description=_DESCRIPTION,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _no_route},
        routes=[
            route
            for each in (dispatch, tasks, servers, harvest, grid, outlook, site, page)
            for route in each.router.routes
        ],
    )
    app.state.runtime = runtime
    return app


async def _no_route(request: Request, error: HTTPException) -> Response:
    if error.status_code != 405:
        return problem_response(Refusal("not_found", "there is no such route; /openapi.json lists them"))
    response = problem_response(Refusal("method_not_allowed", f"this route does not take {request.method}"))
    # Starlette would name only the methods of the first route with this path.
    routes = [route for route in request.app.routes if route.path_regex.match(request.scope["path"])]
    response.headers["Allow"] = ", ".join(sorted(method for route in routes for method in route.methods))
    return response
