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
from thinkwatt.api.saving import SavingStatus
from thinkwatt.api.signals.report import GridStatus
from thinkwatt.energy.drift import Regime
from thinkwatt.energy.readings import Fault, Measures

__all__ = [
    "Candidate",
    "Comparison",
    "Decision",
    "Estimated",
    "Health",
    "ModelEntry",
    "ModelUse",
    "Models",
    "Provenance",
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
    measures: Measures = "supply"
    fault: Fault | None = Field(default=None, description="What seems to be wrong with its readings now.")


class Provenance(BaseModel):
    """How much of a total rests on a meter, and how much on the model."""

    basis: Literal["measured", "mixed", "estimated"] = Field(description="`mixed` unless one part is 99 %.")
    measured_j: float
    estimated_j: float


class Comparison(BaseModel):
    """What a meter measured, beside what the model gave for the same time."""

    measured_j: float
    modelled_j: float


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
    consumed_j: float = Field(description="Metered load, or else tasks and base load, less refunds.")
    curtailed_j: float = Field(description="Surplus that the site did not keep, exported or not.")
    lost_j: float
    reanchored_j: float = Field(description="The sum of the corrections that meters have made.")
    battery_reserve_j: float = Field(default=0.0, description="The charge that is never drawn on.")
    exported_j: float = Field(
        default=0.0, description="The part of `curtailed_j` that the grid meter saw leave."
    )
    provenance: dict[str, Provenance] = Field(default={}, description="For each total, by its field's name.")
    compared: dict[str, Comparison] = Field(
        default={}, description="For `load` and `grid`, where they have meters."
    )
    load_factor: float = Field(
        default=1.0, description="Measured over modelled load, in about the last hour."
    )
    grid: GridStatus = Field(default=GridStatus(), description="The grams and money of `deficit_j`.")
    saving: SavingStatus | None = Field(
        default=None, description="Null until the ledger has settled a whole minute."
    )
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
    waiting_j: float = Field(default=0.0, description="The estimated energy of the waiting tasks.")
    unsettled_tasks: int
    missed_deadlines: int
    models: list[ModelUse]
    site_file_error: str | None = Field(description="Why the latest edit of the site file was refused.")


class Health(BaseModel):
    status: Literal["ok"] = "ok"
