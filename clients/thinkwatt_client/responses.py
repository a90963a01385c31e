"""What the service answers. Times are Unix seconds on the service's clock. Unknown fields do no harm."""

from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired, TypedDict

from thinkwatt_client.errors import ClientError

State = Literal["waiting", "released", "settled", "cancelled", "expired"]
Basis = Literal["average", "marginal"]
Objective = Literal["energy", "carbon", "cost"]


class Settlement(TypedDict):
    """The fields from `bought_j` on are there only at a site with a grid signal."""

    tokens: int
    energy_j: float
    duration_s: float
    correct: bool | None
    measured: bool
    model: str
    server: str | None
    bought_j: NotRequired[float]
    carbon_g: NotRequired[float | None]
    carbon_basis: NotRequired[Basis | None]
    cost: NotRequired[float | None]
    currency: NotRequired[str | None]


class Candidate(TypedDict):
    model: str
    verdict: str
    reason: str
    feasible: bool
    token_budget: int | None
    thinking_time_s: float | None
    tau_slots: int | None
    energy_j: float | None
    success_probability: float | None


@dataclass(frozen=True, slots=True)
class Decision:
    """`candidates` is filled by a quote; `start_by_monotonic`, on `time.monotonic()`, by a dispatch."""

    id: str
    model: str
    token_budget: int
    thinking_time_s: float
    tau_slots: int
    energy_j: float
    success_probability: float
    state: State
    arrived_at: float
    start_by: float
    started_at: float | None
    request_params: dict[str, Any]
    soft_budget: bool = False
    misses: list[str] = field(default_factory=list)
    release_reason: str | None = None
    settlement: Settlement | None = None
    candidates: list[Candidate] = field(default_factory=list)
    start_by_monotonic: float | None = field(default=None, compare=False)
    server: str | None = None
    server_url: str | None = None
    task_class: str | None = None


_FIELDS = frozenset(Decision.__dataclass_fields__)


def decision_from(document: dict[str, Any], sent_at: float | None = None) -> Decision:
    known = {key: value for key, value in document.items() if key in _FIELDS}
    if sent_at is not None:
        # Only a difference of the service's times is used, so the two clocks need not agree. The task
        # arrived after it was sent, so this errs early.
        known["start_by_monotonic"] = sent_at + document["start_by"] - document["arrived_at"]
    return Decision(**known)


@dataclass(frozen=True, slots=True)
class Releases:
    """A page of the feed. Resume with `after=cursor`. `error` is set if the service gave no page."""

    decisions: list[Decision]
    cursor: int
    error: ClientError | None = None


class Harvested(TypedDict):
    """Each of `results` is "accepted", "duplicate", "late" or a problem document."""

    accepted: int
    refused: int
    results: list[str | dict[str, Any]]
    settled_until: float | None


class SignalStatus(TypedDict):
    """`value` is the present one, in grams or money for a kWh."""

    state: Literal["fresh", "stale", "missing"]
    value: float | None
    known_until: float | None
    uncovered_j: float


class GridStatus(TypedDict):
    """The grams and money of all the energy bought. A total is None at a site without its signal."""

    minimize: Objective
    minimizing: Objective
    carbon_g: float | None
    carbon_basis: Basis | None
    cost: float | None
    currency: str | None
    signals: dict[Literal["carbon", "price"], SignalStatus]


class SavingStatus(TypedDict):
    """An estimate against `baseline`, never a measurement. A loss is negative."""

    basis: str
    baseline: str
    since: float
    until: float
    bought_j: float
    baseline_bought_j: float
    saved_j: float
    saved_carbon_g: float | None
    saved_cost: float | None


class Status(TypedDict):
    site: str
    clock: Literal["wall", "replay"]
    now: float | None
    policy: str
    settled_until: float | None
    battery_j: float
    battery_capacity_j: float | None
    deficit_j: float
    harvested_j: float
    consumed_j: float
    curtailed_j: float
    lost_j: float
    reanchored_j: float
    battery_reserve_j: float
    exported_j: float
    provenance: dict[str, dict[str, Any]]
    compared: dict[str, dict[str, float]]
    load_factor: float
    grid: GridStatus
    saving: SavingStatus | None
    drift_w: float | None
    drift_error_w: float | None
    variance_j2_per_s: float | None
    variance_error_j2_per_s: float | None
    long_run_variance_j2_per_s: float | None
    observed_s: float
    regime: Literal["surplus", "critical", "deficit", "unknown"]
    estimate: dict[str, float]
    sources: list[dict[str, Any]]
    waiting_tasks: int
    waiting_j: float
    unsettled_tasks: int
    missed_deadlines: int
    models: list[dict[str, Any]]
    site_file_error: str | None


class Models(TypedDict):
    models: list[dict[str, Any]]
    task_classes: list[str]
    slot_s: float


class Server(TypedDict):
    name: str
    model: str
    url: str | None
    up: bool
    taken_out: bool
    wanted: bool
    ready: bool
    running: int
    foreign: int
    max_concurrent: int
    batch_limit: int
    busy_w: float
    idle_w: float
    power_w: float


class Servers(TypedDict):
    servers: list[Server]
