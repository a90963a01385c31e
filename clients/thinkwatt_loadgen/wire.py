"""A timeline's tasks and readings as the API takes them."""

from dataclasses import dataclass, field
from secrets import token_hex

import thinkwatt_client as api
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.workload import SOURCE
from thinkwatt.routing.task import Task

TIMEOUT_S = 30.0


@dataclass(frozen=True, slots=True)
class Target:
    """`api_key` needs the gateway role. It is used for readings too if there is no `telemetry_key`."""

    url: str
    api_key: str | None = field(default=None, repr=False)
    telemetry_key: str | None = field(default=None, repr=False)
    source: str = SOURCE

    @property
    def meter_key(self) -> str | None:
        return self.telemetry_key or self.api_key


class Wire:
    """One run's bodies: moved by `shift_s` to the service's time, with ids that no other run has."""

    def __init__(self, source: str, shift_s: float) -> None:
        self.shift_s = shift_s
        self._source = source
        self._prefix = f"replay-{token_hex(6)}"

    def task(self, submission: Submission, timed: bool) -> api.Task:
        body = task_body(submission.task)
        body["id"] = f"{self._prefix}-{submission.id}"
        if timed and submission.at is not None:
            body["at"] = submission.at + self.shift_s
        return body

    def reading(self, reading: Reading) -> api.Reading:
        return {
            "source": self._source,
            "at": reading.at + self.shift_s,
            "energy_j": reading.value,
            "interval_s": reading.interval_s,
        }


def task_body(task: Task) -> api.Task:
    return {
        "theta": {"ease": task.theta.ease, "skills": task.theta.skills} if task.theta else None,
        "task_class": task.task_class,
        "deadline_s": task.deadline_s,
        "tolerance": task.tolerance,
        "prompt_tokens": task.prompt_tokens,
        "defer": task.defer,
        "models": task.models,
        "best_effort": task.best_effort,
    }
