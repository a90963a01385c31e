"""The metrics of tasks, of the promises made to them, and of the servers that run them."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import Metric

from thinkwatt.api.families import Families
from thinkwatt.api.runtime import Runtime
from thinkwatt.api.servers import server_metrics
from thinkwatt.dispatch.record import Miss, Reason
from thinkwatt.dispatch.tally import WAIT_BOUNDS_S, ModelTally


def task_metrics(runtime: Runtime, one: Families) -> Iterator[Metric]:
    yield from _tasks(runtime, one)
    yield from _promises(runtime, one)
    yield from server_metrics(runtime, one)


def _tasks(runtime: Runtime, one: Families) -> Iterator[Metric]:
    site, tally = runtime.site, runtime.site.tally
    models = {name: ModelTally() for name in runtime.dispatcher.router.catalog.models} | tally.models
    for name, text, field in (
        ("decisions_total", "Tasks started.", "decisions"),
        ("booked_joules_total", "Estimated energy of the tasks started.", "booked_j"),
        ("settlements_total", "Tasks settled.", "settlements"),
        ("settled_joules_total", "Energy of the tasks settled.", "settled_j"),
        ("settled_tokens_total", "Tokens of the tasks settled.", "tokens"),
        ("budget_overruns_total", "Settled tasks that went over their budget.", "overruns"),
    ):
        yield one(name, text, {model: getattr(each, field) for model, each in models.items()}, "model")
    yield one("excess_joules_total", "Energy booked over each task's lower bound.", tally.excess_j)
    yield one("saved_joules_total", "Energy saved against the largest model.", tally.saved_j)
    misses = {"deadline": 0, "tolerance": 0} | tally.best_efforts
    yield one("best_efforts_total", "Best efforts, by the requirement missed.", misses, "missed")
    reported = dict.fromkeys(get_args(Miss), 0) | tally.reported_misses
    yield one("reported_misses_total", "Settled tasks whose decision was not followed.", reported, "reason")
    endings = {"settled": 0, "cancelled": 0, "expired": 0} | tally.endings
    yield one("finished_tasks_total", "Tasks finished.", endings, "state")
    yield one(
        "unsettled_tasks", "Tasks started, and not settled, cancelled or expired.", site.tasks.unsettled
    )
    yield one("waiting_tasks", "Tasks in the queue.", site.tasks.queue.count)
    yield one("waiting_joules", "Energy of the tasks in the queue.", site.tasks.queue.energy_j)
    reasons = dict.fromkeys(get_args(Reason), 0) | tally.release_reasons
    yield one("releases_total", "Waiting tasks started.", reasons, "reason")
    yield one("missed_deadlines_total", "Tasks that end after their deadline.", tally.missed_deadlines)
    yield one.histogram(
        "wait_seconds", "Time spent in the queue.", WAIT_BOUNDS_S, {(): (tally.waits, tally.waited_s)}
    )


def _promises(runtime: Runtime, one: Families) -> Iterator[Metric]:
    learning, pair = runtime.site.learning, ("task_class", "model")
    promises = learning.lessons.promises
    for name, text, field in (
        ("graded_tasks_total", "Tasks settled with `correct`.", "outcomes"),
        ("correct_tasks_total", "Those of them that were right.", "correct"),
        ("promised_tasks_total", "The sum of their promised chances of success.", "promised"),
        ("promise_alarms_total", "Times that a promise was found broken.", "alarms"),
    ):
        yield one(name, text, {key: getattr(each, field) for key, each in promises.items()}, *pair)
    broken = {key: each.trust < 1.0 for key, each in promises.items()}
    yield one("promise_broken", "1 while a model is distrusted on a class.", broken, *pair)
    corrections, models = learning.corrections, runtime.dispatcher.router.catalog.models
    for name, factors in (("time", corrections.time), ("energy", corrections.energy)):
        values = {model: factors.get(model, 1.0) for model in models}
        yield one(f"learned_{name}_ratio", f"Observed {name} over the site file's.", values, "model")
