"""What the client sends. The keys are the API's own, and the service checks their values."""

from collections.abc import Sequence
from datetime import datetime
from typing import Required, TypedDict

Time = float | str | datetime


class Theta(TypedDict):
    ease: float
    skills: int


class Task(TypedDict, total=False):
    """Give `theta` or `task_class`; with neither, the site's default class is used."""

    deadline_s: Required[float]
    tolerance: Required[float]
    theta: Theta | None
    task_class: str | None
    id: str | None
    prompt_tokens: int
    defer: bool
    models: Sequence[str] | None
    best_effort: bool
    at: Time | None


class Report(TypedDict, total=False):
    """`tokens`, all that was generated, is needed to settle. `reasoning_tokens` is the thinking alone."""

    tokens: int
    reasoning_tokens: int | None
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
