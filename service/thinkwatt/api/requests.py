"""The bodies that the API takes."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema
from pydantic_core import InitErrorDetails, PydanticCustomError

from thinkwatt.config.classes import Ease, Skills
from thinkwatt.config.signals import Currency
from thinkwatt.config.table import Name, matching
from thinkwatt.dispatch.events import GridRead
from thinkwatt.dispatch.record import Attempt, Miss, Report
from thinkwatt.dispatch.times import MAX_LEAP_S
from thinkwatt.energy.readings import Kind, Reading
from thinkwatt.energy.signals import Basis, Point, Signal
from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.laws import MAX_TOKENS
from thinkwatt.routing.router import MAX_DEADLINE_S
from thinkwatt.routing.task import Task

MAX_BATCH = 10_000
MAX_ATTEMPTS = 16
_ROUTING_FIELDS = ("tolerance", "theta", "task_class", "prompt", "models")
LATEST_TIME = 8e9
LARGEST_SIGNAL = 1e9
_KINDS: tuple[Kind, ...] = ("energy_j", "power_w", "counter_wh", "battery_j")


def _unix_seconds(value: object) -> object:
    if isinstance(value, str):
        try:
            moment = datetime.fromisoformat(value.upper())
        except ValueError:
            raise ValueError(
                "give Unix seconds as a number, or RFC 3339 such as 2026-06-01T12:00:00Z"
            ) from None
        if moment.tzinfo is None:
            raise ValueError("the time has no zone; end it with Z or an offset such as +02:00")
        value = moment.timestamp()
    if isinstance(value, int | float) and not 0 <= value <= LATEST_TIME:
        raise ValueError("the time must lie between 1970 and 2223; a number is seconds, not milliseconds")
    return value


Time = Annotated[
    float,
    BeforeValidator(_unix_seconds),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "number", "minimum": 0, "maximum": LATEST_TIME},
                {"type": "string", "format": "date-time"},
            ]
        }
    ),
]
# An id is one segment of a path, so it has no slash or control character, and is not all dots.
TaskId = Annotated[
    str,
    matching(
        r"^\.*[^./\x00-\x1f\x7f][^/\x00-\x1f\x7f]*$",
        "use text of 1 to 200 characters, with no / or control character, and not all dots",
        max_length=200,
    ),
]
Tokens = Annotated[int, Field(ge=0, le=MAX_TOKENS)]
Measurement = Annotated[float, Field(ge=-1e18, le=1e18)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class ThetaRequest(Body):
    ease: Ease = Field(description="The paper's l. Higher is easier.")
    skills: Skills = Field(description="The paper's m: how many steps must succeed in turn.")


class TaskRequest(Body):
    """Give a `tolerance` with `theta`, `task_class` or `prompt`; with none, the site's default class is used.

    Or pin the task with `model` and `max_tokens`: it is then only placed, timed and booked.
    """

    id: TaskId | None = Field(None, description="A retry with the same id and body books once.")
    theta: ThetaRequest | None = None
    task_class: Name | None = Field(None, description="A class from the site file.")
    prompt: str | None = Field(None, repr=False, description="The text to find a class from. It is not kept.")
    deadline_s: float = Field(gt=0, le=MAX_DEADLINE_S, description="From arrival to the end of the answer.")
    tolerance: Annotated[float, Field(gt=0, lt=1)] | SkipJsonSchema[None] = Field(
        None, description="The greatest chance of a wrong answer to accept."
    )
    prompt_tokens: int = Field(0, ge=0, le=10**9)
    defer: bool = Field(False, description="Whether the task may be told to wait.")
    models: Annotated[list[Name], Field(min_length=1, max_length=256)] | None = Field(
        None, description="The only models allowed."
    )
    best_effort: bool = Field(False, description="Miss a requirement, and say which, instead of refusing.")
    model: Name | None = Field(None, description="The caller's own choice, in place of a tolerance.")
    max_tokens: Annotated[int, Field(ge=1, le=MAX_TOKENS)] | None = Field(
        None, description="The caller's own cap on thinking and answer together."
    )
    inputs: Annotated[list[Name], Field(max_length=16)] | None = Field(
        None, description="The kinds of content in the prompt, such as text and image."
    )
    at: Time | None = Field(None, description="The arrival time; only on the replay clock.")

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if self.task_class is not None and self.theta is not None:
            raise ValueError("give theta or task_class, not both")
        if self.prompt is not None and (self.task_class is not None or self.theta is not None):
            raise ValueError("a prompt takes the place of theta and task_class, so give only one of them")
        if self.model is None:
            if self.tolerance is None:
                message = "Field required, unless model and max_tokens are given"
                problem = InitErrorDetails(
                    type=PydanticCustomError("missing", message), loc=("tolerance",), input=None
                )
                raise ValidationError.from_exception_data("TaskRequest", [problem])
        elif self.max_tokens is None:
            raise ValueError("a task that gives model needs max_tokens, the most that it may generate")
        elif given := [name for name in _ROUTING_FIELDS if getattr(self, name) is not None]:
            raise ValueError(
                f"a task that gives model is not routed, so it takes no {given[0]}; "
                "to limit a routed task's choice, give models"
            )
        return self

    def task(self) -> Task:
        theta, models = self.theta, self.models
        return Task(
            theta=None if theta is None else Theta(theta.ease, theta.skills),
            deadline_s=self.deadline_s,
            tolerance=self.tolerance or 1.0,
            prompt_tokens=self.prompt_tokens,
            task_class=self.task_class,
            defer=self.defer,
            models=None if models is None else tuple(dict.fromkeys(models)),
            best_effort=self.best_effort,
            model=self.model,
            max_tokens=self.max_tokens,
            inputs=tuple(sorted(set(self.inputs))) if self.inputs else (),
        )


class BatchRequest(Body):
    tasks: list[TaskRequest] = Field(max_length=MAX_BATCH)


class AttemptRequest(Body):
    duration_s: Annotated[float, Field(ge=0, le=MAX_LEAP_S)]
    model: Name | None = Field(None, description="If it was not the decision's.")


class SettleRequest(Body):
    tokens: Tokens = Field(description="All tokens generated: thinking and answer.")
    energy_j: Annotated[float, Field(ge=0, le=1e15)] | None = Field(None, description="If it was measured.")
    duration_s: Annotated[float, Field(ge=0, le=MAX_LEAP_S)] | None = None
    correct: bool | None = Field(None, description="If known; it checks the promise of success.")
    reasoning_tokens: Tokens | None = Field(None, description="The thinking alone; it shows overruns.")
    prompt_tokens: Annotated[int, Field(ge=0, le=10**9)] | None = Field(
        None, description="The engine's own count, cached tokens included."
    )
    cached_tokens: Annotated[int, Field(ge=0, le=10**9)] | None = Field(
        None, description="The part of the prompt that the engine did not read again."
    )
    model: Name | None = Field(None, description="The model that really ran.")
    server: Name | None = Field(None, description="The server that really ran it.")
    misses: Annotated[list[Miss], Field(max_length=16)] | None = Field(
        None, description="How the decision was not followed. Each is counted."
    )
    failed_attempts: Annotated[list[AttemptRequest], Field(max_length=MAX_ATTEMPTS)] | None = Field(
        None, description="Tries that gave no answer. Their energy is estimated from their time."
    )
    at: Time | None = Field(None, description="When the report is made; only on the replay clock.")

    def report(self) -> Report:
        return Report(
            tokens=self.tokens,
            energy_j=self.energy_j,
            duration_s=self.duration_s,
            correct=self.correct,
            reasoning_tokens=self.reasoning_tokens,
            prompt_tokens=self.prompt_tokens,
            cached_tokens=self.cached_tokens or 0,
            model=self.model,
            server=self.server,
            misses=tuple(sorted(set(self.misses or ()))),
            failed_attempts=tuple(
                Attempt(each.duration_s, each.model) for each in self.failed_attempts or ()
            ),
        )


class ServerRequest(Body):
    up: bool


class PointRequest(Body):
    start: Time
    end: Time
    value: float = Field(ge=-LARGEST_SIGNAL, le=LARGEST_SIGNAL, description="Grams, or money, for a kWh.")

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.end < self.start + 1.0:
            raise ValueError("end must be at least a second after start")
        return self


class GridRequest(Body):
    signal: Signal
    points: list[PointRequest] = Field(min_length=1, max_length=MAX_BATCH)
    basis: Basis | None = Field(
        None, description="For carbon. It stays as last given, and starts as average."
    )
    currency: Currency | None = Field(None, description="For a price, such as EUR. It stays as last given.")

    @model_validator(mode="after")
    def _fits_the_signal(self) -> Self:
        if self.currency if self.signal == "carbon" else self.basis:
            raise ValueError("basis goes with carbon, and currency with price")
        for index, point in enumerate(self.points if self.signal == "carbon" else ()):
            if point.value < 0.0:
                raise ValueError(f"points[{index}]: a carbon intensity cannot be negative")
        return self

    def event(self) -> GridRead:
        points = tuple(Point(each.start, each.end, each.value) for each in self.points)
        return GridRead(self.signal, points, self.basis, self.currency)


class ReadingRequest(Body):
    """Give exactly one of `energy_j`, `power_w`, `counter_wh` and `battery_j`."""

    model_config = ConfigDict(json_schema_extra={"anyOf": [{"required": [kind]} for kind in _KINDS]})

    source: Name
    at: Time
    energy_j: Measurement | None = Field(None, description="Harvested in the `interval_s` that ends at `at`.")
    interval_s: Annotated[float, Field(ge=0.001, le=MAX_LEAP_S)] | None = None
    power_w: Measurement | None = Field(None, description="Holds until the source's next reading.")
    counter_wh: Annotated[float, Field(ge=0, le=1e18)] | None = Field(None, description="A running total.")
    battery_j: Annotated[float, Field(ge=0, le=1e18)] | None = Field(None, description="A measured charge.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in _KINDS) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KINDS)}")
        if (self.energy_j is None) != (self.interval_s is None):
            raise ValueError("interval_s and energy_j go together")
        return self

    def reading(self) -> Reading:
        kind = next(kind for kind in _KINDS if getattr(self, kind) is not None)
        return Reading(self.source, self.at, kind, getattr(self, kind), self.interval_s or 0.0)


Readings = Annotated[list[ReadingRequest], Field(max_length=MAX_BATCH)]
