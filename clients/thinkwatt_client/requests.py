"""What the client sends. The keys are the API's own, and the service checks their values."""

from collections.abc import Sequence
from datetime import datetime
from typing import Required, TypedDict

Time = float | str | datetime


class Theta(TypedDict):
    ease: float
    skills: int


class Task(TypedDict, total=False):
    """A routed task gives `tolerance`, and `theta`, `task_class`, `prompt` or none for the default class.

    A pinned task gives `model` and `max_tokens` instead. On a routed task, `max_tokens` is the caller's own
    cap, within which the thinking and the answer must fit.
    """

    deadline_s: Required[float]
    tolerance: float | None
    model: str | None
    max_tokens: int | None
    inputs: Sequence[str] | None
    theta: Theta | None
    task_class: str | None
    prompt: str | None
    id: str | None
    prompt_tokens: int
    defer: bool
    models: Sequence[str] | None
    best_effort: bool
    at: Time | None


class FailedAttempt(TypedDict, total=False):
    """A run that gave no answer. The site estimates its energy from the time."""

    duration_s: Required[float]
    model: str | None


class Report(TypedDict, total=False):
    """`tokens`, all that was generated, is needed to settle. `reasoning_tokens` is the thinking alone.

    `cached_tokens` is the part of `prompt_tokens` that the engine did not compute again. `model` and
    `server` say what really ran, if that differs from the decision.
    """

    tokens: int
    reasoning_tokens: int | None
    prompt_tokens: int | None
    cached_tokens: int | None
    model: str | None
    server: str | None
    misses: Sequence[str] | None
    failed_attempts: Sequence[FailedAttempt] | None
    energy_j: float | None
    duration_s: float | None
    correct: bool | None
    at: Time | None


class Reading(TypedDict, total=False):
    """Give one of `energy_j` with `interval_s`, `power_w`, `counter_wh` and `battery_j`."""

    source: Required[str]
    at: Required[Time]
    energy_j: float
    interval_s: float
    power_w: float
    counter_wh: float
    battery_j: float
