"""The answers that the API gives. Times in them are Unix seconds."""

from typing import Literal

from pydantic import BaseModel, Field

from thinkwatt.api.decisions import (
    Candidate,
    Decision,
    ModelEntry,
    Models,
    Quote,
    Releases,
    Settlement,
    decision,
)
from thinkwatt.energy.drift import Regime

__all__ = [
    "Candidate",
    "Decision",
    "Estimated",
    "Health",
    "ModelEntry",
    "ModelUse",
    "Models",
    "Quote",
    "Releases",
    "Settlement",
    "Source",
    "Status",
    "decision",
]


class Source(BaseModel):
    name: str
    latest_at: float | None
    age_s: float | None
    stale: bool
    power_w: float | None


class Estimated(BaseModel):
    """From `settled_until` to now, with each live source held at its latest power."""

    battery_j: float
    deficit_j: float
    supply_w: float
    load_w: float
    committed_j: float = Field(description="What running tasks have yet to draw.")


class ModelUse(BaseModel):
    model: str
    decisions: int
    booked_j: float


class Status(BaseModel):
    """The ledger's figures stand as of `settled_until`."""

    site: str
    clock: Literal["wall", "replay"]
    now: float | None
    policy: str
    settled_until: float | None
    battery_j: float
    battery_capacity_j: float | None
    deficit_j: float = Field(description="Auxiliary energy bought so far.")
    harvested_j: float
    consumed_j: float = Field(description="Tasks and base load, less what settlements have refunded.")
    curtailed_j: float
    lost_j: float
    reanchored_j: float = Field(description="The sum of the corrections that battery readings have made.")
    drift_w: float | None
    drift_error_w: float | None = Field(description="One standard error.")
    variance_j2_per_s: float | None
    variance_error_j2_per_s: float | None
    long_run_variance_j2_per_s: float | None
    observed_s: float = Field(description="How much time the drift and variance rest on.")
    regime: Regime
    estimate: Estimated
    sources: list[Source]
    waiting_tasks: int
    unsettled_tasks: int
    missed_deadlines: int
    models: list[ModelUse]
    site_file_error: str | None = Field(description="Why the latest edit of the site file was refused.")


class Health(BaseModel):
    status: Literal["ok"] = "ok"
