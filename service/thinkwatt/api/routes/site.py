"""Reading the site's state, and its probes."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from msgspec.structs import asdict

from thinkwatt.api.decisions import ModelEntry, Models
from thinkwatt.api.history import History, history_of
from thinkwatt.api.keys import ANYONE, READ
from thinkwatt.api.metrics import render
from thinkwatt.api.responses import Health, Status
from thinkwatt.api.route import Route, described, runtime_of
from thinkwatt.api.status import status_of
from thinkwatt.errors import Refusal

router = APIRouter(route_class=Route, tags=["site"])


@router.get("/v1/status", **described(READ))
async def status(request: Request) -> Status:
    """The ledger, the saving, the drift and the sources."""
    runtime = runtime_of(request)
    await runtime.refresh()
    return status_of(runtime)


@router.get("/v1/history", **described(READ))
async def history(request: Request) -> History:
    """The last two days of supply, load, purchases, charge, queue, busy servers and signals."""
    runtime = runtime_of(request)
    await runtime.refresh()
    return history_of(runtime.site)


@router.get("/v1/models", **described(READ))
async def models(request: Request) -> Models:
    """The catalog in use."""
    router = runtime_of(request).dispatcher.router
    entries = [
        ModelEntry(
            name=model.name,
            engine=model.engine.name,
            loss=model.loss,
            **asdict(model.batching.cost if model.batching else model.cost),
            seconds_per_token_per_task=model.batching.seconds_per_token_per_task if model.batching else 0.0,
            context_tokens=model.context_tokens,
            inputs=None if model.inputs is None else list(model.inputs),
            answer_tokens=model.engine.answer_tokens,
            max_concurrent=model.max_concurrent,
            time_factor=router.corrections.time.get(model.name, 1.0),
            energy_factor=router.corrections.energy.get(model.name, 1.0),
        )
        for model in router.catalog.models.values()
    ]
    return Models(models=entries, task_classes=list(router.catalog.classes), slot_s=router.catalog.slot_s)


@router.get("/metrics", response_class=PlainTextResponse, **described(READ))
async def metrics(request: Request) -> Response:
    """Prometheus metrics."""
    runtime = runtime_of(request)
    await runtime.refresh()
    return Response(render(runtime), media_type="text/plain; version=0.0.4; charset=utf-8")


@router.get("/healthz", **described(ANYONE))
async def healthz() -> Health:
    """The process is alive."""
    return Health()


@router.get("/readyz", **described(ANYONE, 503))
async def readyz(request: Request) -> Health:
    """The process can decide and store tasks."""
    if (reason := runtime_of(request).unready()) is not None:
        raise Refusal("unavailable", reason, retry_after_s=1.0)
    return Health()
