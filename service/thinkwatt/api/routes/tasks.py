"""A task after its decision."""

from typing import Annotated

import msgspec
from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import TypeAdapter

from thinkwatt.api.decisions import Decision, Releases
from thinkwatt.api.keys import GATEWAY, READ
from thinkwatt.api.requests import MAX_BATCH, SettleRequest
from thinkwatt.api.route import Route, described, json_response, parse, read_body, runtime_of, schema
from thinkwatt.api.runtime import Runtime
from thinkwatt.api.waiters import MAX_WAIT_S
from thinkwatt.errors import Refusal

router = APIRouter(prefix="/v1", route_class=Route, tags=["tasks"])

TaskId = Annotated[str, Path(alias="id", max_length=200)]
Wait = Annotated[
    float, Query(ge=0, allow_inf_nan=False, description=f"How long to wait for news; cut to {MAX_WAIT_S:g}.")
]
Cursor = Annotated[
    int, Query(ge=0, le=2**62, description="The last cursor seen; 0 for all that is remembered.")
]

_SETTLEMENT = TypeAdapter(SettleRequest)
_JSON_LINES = "application/x-ndjson"


class JsonLines(Response):
    media_type = _JSON_LINES


@router.get("/tasks/{id}", response_model=Decision, **described(READ, 404, 422, 429))
async def get_task(request: Request, task_id: TaskId, wait_s: Wait = 0.0) -> Response:
    """The task as it stands. With `wait_s`, a waiting task is answered as soon as it stops waiting."""
    runtime = runtime_of(request)
    await runtime.refresh()
    await _look_for(task_id, runtime)
    if runtime.site.find(task_id).state == "waiting":
        await runtime.waiters.wait(task_id, wait_s)
    return json_response(runtime.decision(runtime.site.find(task_id)))


@router.post(
    "/tasks/{id}/settle",
    response_model=Decision,
    **described(
        GATEWAY,
        404,
        409,
        body=schema("SettleRequest"),
        tokens_alone={"tokens": 15_200},
        measured_and_graded={"tokens": 15_200, "energy_j": 212.5, "duration_s": 5.9, "correct": True},
    ),
)
async def settle_task(request: Request, task_id: TaskId) -> Response:
    """Replace the booking with what really happened. Repeating the same report changes nothing."""
    runtime = runtime_of(request)
    body = parse(_SETTLEMENT, await read_body(request))
    await _look_for(task_id, runtime)
    steps = runtime.dispatcher.settle(task_id, body.report(), body.at, runtime.now())
    return json_response(runtime.decision(await runtime.journal.run(steps)))


@router.delete("/tasks/{id}", response_model=Decision, **described(GATEWAY, 404, 409, 422))
async def cancel_task(request: Request, task_id: TaskId) -> Response:
    """Cancel a task, and return to the ledger the energy that it has not yet drawn."""
    runtime = runtime_of(request)
    await _look_for(task_id, runtime)
    return json_response(
        runtime.decision(await runtime.journal.run(runtime.dispatcher.cancel(task_id, runtime.now())))
    )


@router.get("/releases", response_model=Releases, **described(READ, 422, 429))
async def releases(
    request: Request,
    after: Cursor = 0,
    wait_s: Wait = 0.0,
    limit: Annotated[int, Query(ge=1, le=MAX_BATCH)] = 1000,
) -> Response:
    """Tasks that have stopped waiting since the cursor. Each stays in the feed while it is remembered."""
    runtime = runtime_of(request)
    await runtime.refresh()
    if after > (latest := runtime.site.tally.released):
        raise Refusal("invalid_request", f"after: the feed ends at {latest}; start again from 0")
    if not runtime.site.tasks.released_after(after, 1):
        await runtime.waiters.wait(None, wait_s)
    records = runtime.site.tasks.released_after(after, limit)
    cursor = records[-1].release_number if records else runtime.site.tally.released
    return json_response({"releases": [runtime.decision(record) for record in records], "cursor": cursor})


@router.get("/outcomes", response_class=JsonLines, **described(READ, 422))
async def outcomes(request: Request, after: Cursor = 0) -> Response:
    """Remembered tasks of a class that were settled with `correct`, as `thinkwatt calibrate` reads them."""
    runtime = runtime_of(request)
    await runtime.refresh()
    rows = [
        {
            "task_class": record.task_class,
            "model": record.ran_as,
            "token_budget": record.offer.option.token_budget,
            "tokens": report.tokens,
            "correct": report.correct,
            "prompt_tokens": report.prompt_tokens or record.task.prompt_tokens,
            "duration_s": report.duration_s,
            "energy_j": report.energy_j,
            "cursor": record.finish_number,
        }
        for record in runtime.site.tasks.finished_after(after)
        if (report := record.report)
        and report.correct is not None
        and record.task_class
        and record.ran_as == record.offer.option.model
        and report.followed
    ]
    return JsonLines(msgspec.json.Encoder().encode_lines(rows))


async def _look_for(task_id: str, runtime: Runtime) -> None:
    """Another replica may have admitted the task; without the store, "unknown" would be a guess."""
    if task_id not in runtime.site.tasks.records:
        await runtime.journal.refresh()
