"""How soon a broken promise is noticed, and how rarely a kept one raises an alarm.

A class runs on a small model that promises 0.9, with a larger one in reserve. Every task goes through the
service's own core and is settled with a drawn outcome.
"""

import numpy as np

from thinkwatt.config.build import offline_dispatcher
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Dispatcher, Submission, run
from thinkwatt.dispatch.record import Record, Report
from thinkwatt.routing.task import Task

_TASK = Task(None, 60.0, 0.1, task_class="quiz")
_CURVE = {"samples": 500, "budgets": [1000], "success": [0.9], "expected_tokens": [800]}
_SITE = {
    "site": {"retained_tasks": 1},
    "models": [
        {"name": "small", "joules_per_token": 0.1, "seconds_per_token": 0.01},
        {"name": "large", "joules_per_token": 0.8, "seconds_per_token": 0.02},
    ],
    "task_classes": [{"name": "quiz", "curves": [_CURVE | {"model": name} for name in ("small", "large")]}],
}


def served_before_moving(dispatcher: Dispatcher, outcomes: list[bool]) -> int:
    site = dispatcher.site
    for served, correct in enumerate(outcomes):
        (record,) = run(site, dispatcher.admit([Submission(str(site.tally.admitted), _TASK)], None))
        assert isinstance(record, Record)
        if record.offer.option.model != "small":
            return served
        run(site, dispatcher.settle(record.id, Report(800, correct=correct), None, None))
    return len(outcomes)


def main() -> None:
    rng, file = np.random.default_rng(0), SiteFile.model_validate(_SITE)

    def trial(*spells: tuple[float, int]) -> int:
        outcomes = np.concatenate([rng.random(count) < success for success, count in spells])
        return served_before_moving(offline_dispatcher(file), outcomes.tolist())

    print(
        "| success after 500 tasks at 0.92 | tasks until it moves: median | 90th percentile |\n|---|---|---|"
    )
    for success in (0.3, 0.5, 0.7, 0.8, 0.85):
        delays = [trial((0.92, 500), (success, 20_000)) - 500 for _ in range(100)]
        print(f"| {success} | {np.median(delays):.0f} | {np.quantile(delays, 0.9):.0f} |", flush=True)
    print("\n| unchanged success | runs of 10,000 tasks with an alarm, of 100 |\n|---|---|")
    for success in (0.9, 0.92):
        print(f"| {success} | {sum(trial((success, 10_000)) < 10_000 for _ in range(100))} |", flush=True)


if __name__ == "__main__":
    main()
