"""The answers about tasks, and about the models that they may go to. Times are Unix seconds."""

from collections.abc import Mapping
from typing import Literal

from msgspec.structs import asdict
from pydantic import BaseModel, Field

from thinkwatt.dispatch.record import Reason, Record, State
from thinkwatt.energy.signals import Basis


class Settlement(BaseModel):
    tokens: int
    energy_j: float = Field(
        description="As reported, or else from the tokens and the share of the server's power."
    )
    duration_s: float
    correct: bool | None
    measured: bool = Field(False, description="Whether the energy was reported, and not estimated.")
    model: str = Field("", description="The model that ran.")
    server: str | None = None
    bought_j: float | None = Field(
        None, description="With a signal: its part of the energy bought, after pue."
    )
    carbon_g: float | None = Field(None, description="That of `bought_j`, by what was known when it settled.")
    carbon_basis: Basis | None = None
    cost: float | None = Field(None, description="Likewise, in money.")
    currency: str | None = None


class Decision(BaseModel):
    id: str
    task_class: str | None = Field(
        None, description="The class used: as given, found from the prompt, or the default."
    )
    model: str
    server: str | None = Field(
        None, description="Where to run it. A waiting task's may change at its release."
    )
    server_url: str | None = None
    token_budget: int = Field(description="How many tokens the model may think for; a pinned task's cap.")
    thinking_time_s: float = Field(description="For the prompt, the whole budget and the answer's room.")
    tau_slots: int
    energy_j: float = Field(description="The estimate that was booked. A settlement has its own figure.")
    success_probability: float = Field(description="0 for a pinned task, which is promised nothing.")
    state: State
    arrived_at: float
    start_by: float = Field(description="Start then, if the service has not released the task before.")
    started_at: float | None
    request_params: dict[str, object] = Field(description="To merge into the engine's request.")
    soft_budget: bool = Field(description="The engine takes the budget as a hint, so it may think longer.")
    misses: list[Literal["deadline", "tolerance"]] = Field(description="Empty but for a best effort.")
    release_reason: Reason | None = Field(description="Why a task that had waited started.")
    settlement: Settlement | None


def decision(
    record: Record, first_answer: bool = False, server_urls: Mapping[str, str] | None = None
) -> dict[str, object]:
    """A `Decision`, built directly since it is on every request's path."""
    offer, state, booking, report, reason = (
        record.offer,
        record.state,
        record.booking,
        record.report,
        record.release_reason,
    )
    if first_answer:
        offer, state, report, reason = record.first_offer or offer, "released", None, None
        if record.due_at is not None:
            state, booking = "waiting", None
    option, settlement = offer.option, None
    if report and booking:
        settlement = {
            "tokens": report.tokens,
            "energy_j": booking.run.energy_j + record.server_j,
            "duration_s": booking.run.duration_s,
            "correct": report.correct,
            "measured": report.energy_j is not None and not report.failed_attempts,
            "model": record.ran_as,
            "server": record.ran_on,
        }
        if record.footprint:
            settlement |= asdict(record.footprint)
    return {
        "id": record.id,
        "task_class": record.task_class or None,
        "model": option.model,
        "server": offer.server,
        "server_url": server_urls.get(offer.server) if server_urls and offer.server else None,
        "token_budget": option.token_budget,
        "thinking_time_s": option.thinking_time_s,
        "tau_slots": option.tau_slots,
        "energy_j": option.energy_j,
        "success_probability": option.success_probability,
        "state": state,
        "arrived_at": record.arrived_at,
        "start_by": record.start_by,
        "started_at": booking and booking.start_s,
        "request_params": offer.request_params,
        "soft_budget": offer.soft_budget,
        "misses": option.misses,
        "release_reason": reason,
        "settlement": settlement,
    }


class Candidate(BaseModel):
    """A model at its least budget for the tolerance. The figures are null if it has none."""

    model: str
    verdict: Literal[
        "chosen",
        "more_energy",
        "at_capacity",
        "misses_deadline",
        "misses_tolerance",
        "no_evidence",
        "not_allowed",
        "no_server",
        "unsupported_input",
        "exceeds_context",
        "exceeds_max_tokens",
    ]
    reason: str
    feasible: bool
    token_budget: int | None = None
    thinking_time_s: float | None = None
    tau_slots: int | None = None
    energy_j: float | None = None
    success_probability: float | None = None


class Quote(Decision):
    candidates: list[Candidate]


class Releases(BaseModel):
    releases: list[Decision] = Field(description="Tasks that had waited, in the order of their release.")
    cursor: int = Field(description="Send it as `after` to go on from here.")


class ModelEntry(BaseModel):
    """The coefficients are the site file's; the factors on them are learned from settlements."""

    name: str
    engine: str
    loss: float | None
    joules_per_token: float
    seconds_per_token: float
    joules_per_token2: float
    seconds_per_token2: float
    joules_per_prompt_token: float
    seconds_per_prompt_token: float
    seconds_per_token_per_task: float = 0.0
    context_tokens: int | None = None
    inputs: list[str] | None = None
    answer_tokens: int
    max_concurrent: int | None
    time_factor: float
    energy_factor: float


class Models(BaseModel):
    models: list[ModelEntry]
    task_classes: list[str]
    slot_s: float
