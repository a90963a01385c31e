"""Why each model won or lost a quote."""

from collections.abc import Mapping

from thinkwatt.routing.best_effort import MISFITS
from thinkwatt.routing.router import Candidate
from thinkwatt.routing.task import Option, Task

_FIGURES = ("token_budget", "thinking_time_s", "tau_slots", "energy_j", "success_probability")
_WITHOUT_FIGURES = {
    "not_allowed": "it is not among the task's models",
    "no_evidence": "the site file says nothing of how it does on such a task",
    "misses_tolerance": "no budget that it takes meets the tolerance",
} | MISFITS
_OF_SERVERS = {
    "at_capacity": "none of its servers has room in a batch that keeps every deadline",
    "no_server": "none of its servers is up and awake",
}


def explain(
    candidates: list[Candidate],
    task: Task,
    chosen: Option | None,
    server_obstacles: Mapping[str, str] | None = None,
) -> list[dict[str, object]]:
    explained = []
    for each in candidates:
        option = chosen if chosen and chosen.model == each.model else each.option
        verdict, reason = _verdict(each, task, chosen, server_obstacles or {})
        figures = {name: getattr(option, name, None) for name in _FIGURES}
        explained.append(
            {"model": each.model, "verdict": verdict, "reason": reason, "feasible": not each.obstacle}
            | figures
        )
    return explained


def _verdict(
    candidate: Candidate, task: Task, chosen: Option | None, server_obstacles: Mapping[str, str]
) -> tuple[str, str]:
    option, obstacle = candidate.option, candidate.obstacle or ""
    if chosen and chosen.model == candidate.model:
        if chosen.misses:
            return "chosen", f"the best effort, which misses the {' and '.join(chosen.misses)}"
        if task.model:
            return "chosen", "the task names it"
        return "chosen", "the least energy of the models that meet both requirements and have room"
    if option is None:
        return obstacle, _WITHOUT_FIGURES[obstacle]
    if obstacle or chosen is None:
        return (
            obstacle,
            f"its {option.thinking_time_s:.4g} s, in whole slots, do not fit in {task.deadline_s:g} s",
        )
    if of_servers := server_obstacles.get(candidate.model):
        return of_servers, _OF_SERVERS[of_servers]
    if candidate.model in server_obstacles or chosen.model in server_obstacles:
        return "more_energy", "it would add more to the site's energy, given what the servers run now"
    if option.energy_j < chosen.energy_j:
        return "at_capacity", "it is at its max_concurrent"
    return "more_energy", f"it needs {option.energy_j - chosen.energy_j:.4g} J more"
