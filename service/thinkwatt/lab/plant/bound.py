"""The least that any gateway could make a plant buy, even knowing every arrival, length and cloud.

Take any line under the measured power: a server that is busy draws at least `step_w` more than one at rest,
and `token_j` for each token. Charging only that much leaves the linear program of `optimum`, whose optimum
no real schedule can beat. Two such lines give two bounds, and the greater is taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from thinkwatt.config.servers import ServerTable
from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import Refusal
from thinkwatt.lab.optimum import Window, bound_of_windows_j
from thinkwatt.lab.plant.plant import Plant
from thinkwatt.lab.signal_series import SignalSeries
from thinkwatt.lab.workload import Timeline
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task

_PIECE_S = 60.0


@dataclass(frozen=True, slots=True)
class _Line:
    step_w: float
    token_j: float
    fastest_s: float


def plant_bound_j(
    plant: Plant, file: SiteFile, timeline: Timeline, signal: SignalSeries | None = None
) -> float:
    """For gateways that serve every feasible task, and start those without `defer` on arrival.

    With a `signal` the result is in its grams or money.
    """
    settings = file.site.ledger_settings([])
    settings = replace(settings, base_load_w=settings.base_load_w + sum(map(_rest_w, file.servers)))
    bounds_j = []
    for from_lone_task in (False, True):
        lines = {
            model.name: _line(plant, file.servers_of(model.name), from_lone_task) for model in file.models
        }
        windows = _windows(plant, file, timeline, lines)
        bounds_j.append(
            bound_of_windows_j(
                settings, (timeline.start_s, timeline.end_s), windows, timeline.harvest(), signal=signal
            )
        )
    return max(bounds_j)


def _rest_w(server: ServerTable) -> float:
    return server.idle_w if server.off_w is None else server.off_w


def _line(plant: Plant, servers: list[ServerTable], from_lone_task: bool) -> _Line:
    """The steepest line under all of a model's servers, from rest or from the point of a lone task."""
    seconds, watts = plant.measured[servers[0].model].up_to(max(each.max_concurrent for each in servers))
    tokens_per_s, above_w = np.arange(1, len(seconds) + 1) / seconds, watts - max(map(_rest_w, servers))
    token_j = max(float(np.min(above_w / tokens_per_s)), 0.0)
    if from_lone_task and (faster := tokens_per_s > tokens_per_s[0]).any():
        slopes = (above_w - above_w[0])[faster] / (tokens_per_s - tokens_per_s[0])[faster]
        token_j = min(max(float(slopes.min()), 0.0), token_j)
    return _Line(float(np.min(above_w - token_j * tokens_per_s)), token_j, float(seconds.min()))


def _windows(plant: Plant, file: SiteFile, timeline: Timeline, lines: dict[str, _Line]) -> Iterator[Window]:
    """Each task's tokens, and the step of one server for as long as any urgent task must be running."""
    router = Router(file.catalog())

    @lru_cache(maxsize=4096)
    def choices(task: Task) -> list[tuple[_Line, int]]:
        try:
            options = router.feasible(resolved := router.resolve(task)) or [router.choose(resolved)]
        except Refusal:
            return []
        models = router.catalog.models
        return [(lines[o.model], o.token_budget + task.answer_room(models[o.model].engine)) for o in options]

    step_w, busy_until = max(min(line.step_w for line in lines.values()), 0.0), 0.0
    for submission, length in plant.tasks(timeline):
        at, task = submission.at or 0.0, submission.task
        if not (found := choices(task)):
            continue
        yield at, task.deadline_s, min(line.token_j * min(length, cap) for line, cap in found)
        end = at if task.defer else at + min(line.fastest_s * min(length, cap) for line, cap in found)
        busy_until = max(busy_until, at)
        while busy_until < end:
            piece_s = min(end - busy_until, _PIECE_S)
            yield busy_until, piece_s, step_w * piece_s
            busy_until = min(busy_until + _PIECE_S, end)
