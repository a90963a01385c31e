"""The grid's carbon intensity and price."""

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, TypeAdapter

from thinkwatt.api.keys import READ, TELEMETRY
from thinkwatt.api.requests import GridRequest
from thinkwatt.api.route import (
    MAX_LIST_BODY_BYTES,
    Route,
    described,
    json_response,
    parse,
    read_body,
    runtime_of,
    schema,
)
from thinkwatt.api.signals.report import GridStatus, grid_status
from thinkwatt.energy.signals import Signal

router = APIRouter(prefix="/v1", route_class=Route, tags=["energy"])

_BODY = TypeAdapter(GridRequest)
_HOUR = {"start": "2026-06-01T12:00:00Z", "end": "2026-06-01T13:00:00Z"}


class GridResult(BaseModel):
    accepted: int


class GridPoint(BaseModel):
    start: float
    end: float
    value: float


class GridReport(GridStatus):
    points: dict[Signal, list[GridPoint]]


@router.post(
    "/grid",
    response_model=GridResult,
    **described(
        TELEMETRY,
        body=schema("GridRequest"),
        carbon={"signal": "carbon", "basis": "average", "points": [{**_HOUR, "value": 212}]},
        price={"signal": "price", "currency": "EUR", "points": [{**_HOUR, "value": 0.084}]},
    ),
)
async def post_grid(request: Request) -> Response:
    """Take points of a signal, past or forecast. A later point replaces an earlier one for the same time."""
    runtime = runtime_of(request)
    body = parse(_BODY, await read_body(request, MAX_LIST_BODY_BYTES))
    await runtime.journal.run(runtime.dispatcher.read_grid(body.event()))
    return json_response({"accepted": len(body.points)})


@router.get("/grid", response_model=GridReport, **described(READ))
async def get_grid(request: Request) -> Response:
    """The grams and money of the energy bought, and the points that the site holds."""
    runtime = runtime_of(request)
    await runtime.refresh()
    points = {
        signal: [
            {"start": start, "end": end, "value": value}
            for start, end, value in zip(curve.starts, curve.ends, curve.values, strict=True)
        ]
        for signal, curve in runtime.site.grid.curves.items()
    }
    return json_response(grid_status(runtime.site, runtime.file).model_dump() | {"points": points})
