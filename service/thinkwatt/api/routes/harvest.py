"""Taking meters' readings."""

from typing import Literal

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field, TypeAdapter

from thinkwatt.api.keys import TELEMETRY
from thinkwatt.api.problems import Problem, problem, problem_response
from thinkwatt.api.requests import MAX_BATCH, ReadingRequest, Readings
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
from thinkwatt.errors import Refusal

router = APIRouter(prefix="/v1", route_class=Route, tags=["energy"])

_ONE, _MANY = TypeAdapter(ReadingRequest), TypeAdapter[list[ReadingRequest]](Readings)
_NOON = "2026-06-01T12:00:00Z"


class HarvestResult(BaseModel):
    accepted: int
    refused: int
    results: list[Literal["accepted", "duplicate", "late"] | Problem] = Field(
        description="In the order sent."
    )
    settled_until: float | None


@router.post(
    "/harvest",
    response_model=HarvestResult,
    **described(
        TELEMETRY,
        body={
            "anyOf": [
                schema("ReadingRequest"),
                {"type": "array", "items": schema("ReadingRequest"), "maxItems": MAX_BATCH},
            ]
        },
        power={"source": "roof", "at": _NOON, "power_w": 4200},
        energy_of_a_minute={"source": "roof", "at": _NOON, "energy_j": 252_000, "interval_s": 60},
        a_counter_and_a_battery=[
            {"source": "turbine", "at": _NOON, "counter_wh": 8_677_181},
            {"source": "pack", "at": _NOON, "battery_j": 1.8e7},
        ],
    ),
)
async def harvest(request: Request) -> Response:
    """Take one reading or a list. A refused reading moves nothing; the answer is 422 if all are refused."""
    runtime = runtime_of(request)
    body = await read_body(request, MAX_LIST_BODY_BYTES)
    bodies = parse(_MANY, body) if body.lstrip().startswith(b"[") else [parse(_ONE, body)]
    results = await runtime.take_readings([each.reading() for each in bodies])
    refusals = [each for each in results if isinstance(each, Refusal)]
    if refusals and len(refusals) == len(results):
        return problem_response(refusals[0])
    return json_response(
        {
            "accepted": results.count("accepted"),
            "refused": len(refusals),
            "results": [problem(each) if isinstance(each, Refusal) else each for each in results],
            "settled_until": runtime.site.ledger.settled_until,
        }
    )
