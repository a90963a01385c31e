"""What the store keeps. Stored structs only ever gain fields at the end, with defaults."""

from secrets import token_hex
from typing import Any, Literal

from msgspec import Struct, field
from msgspec.structs import replace

Status = Literal[
    "validating", "failed", "in_progress", "finalizing", "completed", "expired", "cancelling", "cancelled"
]
ENDED: tuple[Status, ...] = ("failed", "completed", "expired", "cancelled")


def new_id(prefix: str) -> str:
    return prefix + token_hex(12)


class File(Struct, frozen=True):
    """An upload, or a view of the answers of the batch with the serial number `batch`."""

    id: str
    owner: str
    filename: str
    purpose: Literal["batch", "batch_output"]
    bytes: int
    created_at: int
    expires_at: int
    batch: int | None = None
    of_errors: bool = False


class Fault(Struct, frozen=True):
    """Why a batch failed validation."""

    code: str
    message: str
    param: str | None = None
    line: int | None = None


class Usage(Struct, frozen=True):
    input_tokens: int = 0
    cached_tokens: int = 0
    output_tokens: int = 0
    reasoning_tokens: int = 0


class Totals(Struct):
    """Sums over a batch's finished lines.

    `renewable_j` is a part of `rated_j`, the energy whose source is known. The answered lines took
    `duration_s`, against an estimate of `estimated_s`.
    """

    completed: int = 0
    failed: int = 0
    input_tokens: int = 0
    cached_tokens: int = 0
    output_tokens: int = 0
    reasoning_tokens: int = 0
    duration_s: float = 0.0
    estimated_s: float = 0.0
    energy_j: float = 0.0
    rated_j: float = 0.0
    renewable_j: float = 0.0
    carbon_g: float | None = None
    carbon_basis: str | None = None
    cost: float | None = None
    currency: str | None = None

    def add_result(self, line: "Line", result: "Result") -> None:
        self.completed += result.succeeded
        self.failed += not result.succeeded
        self.input_tokens += result.usage.input_tokens
        self.cached_tokens += result.usage.cached_tokens
        self.output_tokens += result.usage.output_tokens
        self.reasoning_tokens += result.usage.reasoning_tokens
        if result.succeeded:
            self.duration_s += result.duration_s
            self.estimated_s += line.seconds

    def add_energy(self, energy: "Energy") -> None:
        self.energy_j += energy.joules
        if energy.renewable_share is not None:
            self.rated_j += energy.joules
            self.renewable_j += energy.joules * energy.renewable_share
        if energy.carbon_g is not None:
            self.carbon_g, self.carbon_basis = (self.carbon_g or 0.0) + energy.carbon_g, energy.carbon_basis
        if energy.cost is not None:
            self.cost, self.currency = (self.cost or 0.0) + energy.cost, energy.currency


class Batch(Struct):
    """`times` says when it took each status. `total` is known once it is validated.

    Once it is `sealed`, no late settlement changes its files.
    """

    id: str
    owner: str
    input_file_id: str
    endpoint: str
    completion_window: str
    created_at: int
    expires_at: int
    keep_s: int
    metadata: dict[str, str] | None = None
    serial: int = 0
    status: Status = "validating"
    times: dict[Status, int] = {}
    errors: list[Fault] = []
    total: int = 0
    totals: Totals = field(default_factory=Totals)
    model: str | None = None
    codec: str = "utf-8"
    output_file_id: str | None = None
    error_file_id: str | None = None
    idempotency_key: str | None = None
    sealed: bool = False

    @property
    def window_s(self) -> int:
        return self.expires_at - self.created_at


class Line(Struct, frozen=True):
    """A valid request, which lies at `offset` in its file.

    `task` is what the site is asked, without a deadline. The line is expected to take at most `seconds`
    on `model`. `alias` is set if the site is to choose the model.
    """

    number: int
    custom_id: str
    offset: int
    length: int
    model: str
    seconds: float
    task: dict[str, Any]
    alias: str | None = None


class Energy(Struct, frozen=True):
    """`method` is "measured" or "modelled" by the site, or "catalog" if the site could not be asked."""

    joules: float
    method: str
    renewable_share: float | None = None
    carbon_g: float | None = None
    carbon_basis: str | None = None
    cost: float | None = None
    currency: str | None = None

    def times(self, factor: float) -> "Energy":
        grams, cost = (each and each * factor for each in (self.carbon_g, self.cost))
        return replace(self, joules=self.joules * factor, carbon_g=grams, cost=cost)


class Result(Struct, frozen=True):
    """With a `status_code`, `body` is the engine's answer. Without, it is our own code and message."""

    status_code: int | None
    body: bytes
    usage: Usage = Usage()
    duration_s: float = 0.0
    energy: Energy | None = None

    @property
    def succeeded(self) -> bool:
        return self.status_code is not None and 200 <= self.status_code < 300
