"""Deciding tasks."""

import asyncio

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import from_json

from thinkwatt.api.candidates import explain
from thinkwatt.api.decisions import Decision, Quote
from thinkwatt.api.keys import GATEWAY, READ
from thinkwatt.api.problems import Problem, invalid, problem
from thinkwatt.api.prompts import task_of
from thinkwatt.api.requests import BatchRequest, TaskRequest
from thinkwatt.api.route import (
    MAX_BODY_BYTES,
    MAX_LIST_BODY_BYTES,
    Route,
    described,
    json_response,
    parse,
    read_body,
    runtime_of,
    schema,
)
from thinkwatt.api.runtime import Runtime
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.errors import Refusal

router = APIRouter(prefix="/v1", route_class=Route, tags=["tasks"])

_TASK = TypeAdapter(TaskRequest)
_EASY = {"theta": {"ease": 1.9, "skills": 50}, "deadline_s": 60, "tolerance": 0.1}
_HARD = {"theta": {"ease": 1.7, "skills": 50}, "deadline_s": 60, "tolerance": 0.1}
_ONE_TASK = {
    "body": schema("TaskRequest"),
    "an_easy_task": _EASY,
    "a_batch_job_that_can_wait_a_day": _HARD | {"id": "report-7", "deadline_s": 86_400, "defer": True},
    "best_effort_on_one_model": _HARD | {"deadline_s": 30, "models": ["paper-1b"], "best_effort": True},
}


class BatchResults(BaseModel):
    results: list[Decision | Problem]


@router.post("/dispatch", response_model=Decision, **described(GATEWAY, 409, 429, **_ONE_TASK))
async def dispatch(request: Request) -> Response:
    """Decide one task and book it. The same `id` and body get the first answer again."""
    runtime = runtime_of(request)
    submission = _submission(parse(_TASK, await read_body(request, _task_limit(runtime))), runtime)
    (result,) = await runtime.journal.run(runtime.dispatcher.admit([submission], runtime.now()))
    if isinstance(result, Refusal):
        raise result
    return json_response(runtime.decision(result, first_answer=True))


@router.post(
    "/dispatch/batch",
    response_model=BatchResults,
    **described(GATEWAY, body=schema("BatchRequest"), two_tasks={"tasks": [_EASY, _HARD]}),
)
async def dispatch_batch(request: Request) -> Response:
    """Decide tasks in order. Each result is a decision or a problem, and one problem fails no other task."""
    runtime = runtime_of(request)
    entries = await _submissions(_batch(await read_body(request, MAX_LIST_BODY_BYTES)), runtime)
    submissions = [entry for entry in entries if not isinstance(entry, Refusal)]
    decided = iter(await runtime.journal.run(runtime.dispatcher.admit(submissions, runtime.now())))
    results = []
    for entry in entries:
        result = entry if isinstance(entry, Refusal) else next(decided)
        if isinstance(result, Refusal):
            runtime.traffic.refused(result.code)
            results.append(problem(result))
        else:
            results.append(runtime.decision(result, True))
    return json_response({"results": results})


@router.post("/quote", response_model=Quote, **described(READ, 429, **_ONE_TASK))
async def quote(request: Request) -> Response:
    """The decision that dispatching would give, with nothing booked, and why each model won or lost."""
    runtime = runtime_of(request)
    submission = _submission(
        parse(_TASK, await read_body(request, _task_limit(runtime))), runtime, counted=False
    )
    router = runtime.dispatcher.router
    task = router.resolve(submission.task)
    try:
        record = runtime.dispatcher.quote(submission, runtime.now())
    except Refusal as refusal:
        if refusal.code == "infeasible":
            refusal.extra["candidates"] = explain(router.candidates(task), task, None)
        raise
    obstacles = runtime.site.obstacles(runtime.dispatcher.offers(task), record.arrived_at)
    return json_response(
        runtime.decision(record)
        | {"candidates": explain(router.candidates(task), task, record.offer.option, obstacles)}
    )


def _task_limit(runtime: Runtime) -> int:
    return MAX_LIST_BODY_BYTES if runtime.classifier else MAX_BODY_BYTES


def _submission(body: TaskRequest, runtime: Runtime, counted: bool = True) -> Submission:
    return Submission(body.id or runtime.new_id(), task_of(body, runtime, counted), body.at)


async def _submissions(entries: list[TaskRequest | Refusal], runtime: Runtime) -> list[Submission | Refusal]:
    """Other requests get their turn between prompts, and a reload in that time starts the work again."""
    classifier, found = runtime.classifier, list[Submission | Refusal]()
    for entry in entries:
        if isinstance(entry, Refusal):
            found.append(entry)
            continue
        try:
            found.append(_submission(entry, runtime))
        except Refusal as refusal:
            found.append(refusal.with_traceback(None))
        if entry.prompt is not None:
            await asyncio.sleep(0)
    return found if runtime.classifier is classifier else await _submissions(entries, runtime)


def _batch(body: bytes) -> list[TaskRequest | Refusal]:
    try:
        return list(BatchRequest.model_validate_json(body).tasks)
    except ValidationError as error:
        errors = error.errors(include_url=False, include_input=False)
    if of_the_whole := [each for each in errors if len(each["loc"]) < 2]:
        raise invalid(of_the_whole)
    entries: list[TaskRequest | Refusal] = []
    for entry in from_json(body)["tasks"]:
        try:
            entries.append(TaskRequest.model_validate(entry))
        except ValidationError as error:
            entries.append(invalid(error.errors(include_url=False, include_input=False)))
    return entries
