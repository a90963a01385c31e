"""The core on the replay clock, with no store and no HTTP."""

from itertools import count

import pytest

from thinkwatt.config.build import dispatcher_for, offline_dispatcher, site_settings
from thinkwatt.config.load import parse_site_file
from thinkwatt.dispatch.dispatcher import Submission, run
from thinkwatt.dispatch.events import Configured, ServerChanged
from thinkwatt.dispatch.record import Report
from thinkwatt.energy.readings import Reading
from thinkwatt.errors import Refusal
from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.task import Task

T0 = 1_800_000_000.0

# On the class "quiz", "small" runs for 10 s on 100 J and "large" for 5 s on 400 J, both at steady power.
ROUND_MODELS = """
[[models]]
name = "small"
joules_per_token = 0.1
seconds_per_token = 0.01
{small}

[[models]]
name = "large"
joules_per_token = 0.8
seconds_per_token = 0.01
{large}

[[task_classes]]
name = "quiz"
curves = [
    {{model = "small", samples = 200, budgets = [1000], success = [0.9], expected_tokens = [1000]}},
    {{model = "large", samples = 200, budgets = [500], success = [0.95], expected_tokens = [500]}},
]
"""


def round_site(site="", small="", large=""):
    return f"[site]\n{site}\n" + ROUND_MODELS.format(small=small, large=large)


def site_file(text):
    return parse_site_file(text, "site.toml", {})


def paper_task(ease=1.9, skills=50, deadline_s=60, tolerance=0.1, **fields):
    return Task(Theta(ease, skills), deadline_s, tolerance, **fields)


def quiz(deadline_s=60, tolerance=0.1, **fields):
    return Task(None, deadline_s, tolerance, task_class="quiz", **fields)


def refusal(call, *args, **kwargs):
    with pytest.raises(Refusal) as caught:
        call(*args, **kwargs)
    return caught.value


def assert_conserved(totals, initial_j=0.0):
    came_j = initial_j + totals.harvested_j + totals.deficit_j + totals.reanchored_j
    went_j = totals.battery_j + totals.consumed_j + totals.curtailed_j + totals.lost_j
    assert came_j == pytest.approx(went_j, rel=1e-9, abs=1e-6)


class Core:
    """Times are seconds from T0."""

    def __init__(self, text=""):
        self.dispatcher = offline_dispatcher(site_file(text))
        self.site = self.dispatcher.site
        self._ids = count()

    @property
    def totals(self):
        return self.site.ledger.totals

    def admit(self, task, at=0.0, task_id=None):
        (result,) = self.admit_all([task], at, task_id)
        if isinstance(result, Refusal):
            raise result
        return result

    def admit_all(self, tasks, at=0.0, task_id=None):
        batch = [Submission(task_id or f"t{next(self._ids)}", task, T0 + at) for task in tasks]
        return run(self.site, self.dispatcher.admit(batch, None))

    def settle(self, record, tokens, at=None, **report):
        steps = self.dispatcher.settle(record.id, Report(tokens, **report), at and T0 + at, None)
        return run(self.site, steps)

    def cancel(self, record):
        return run(self.site, self.dispatcher.cancel(record.id, None))

    def reload(self, text):
        self.site.apply(Configured(site_settings(site_file(text), replay_clock=True)))
        self.dispatcher = dispatcher_for(self.site, site_file(text))

    def mark(self, name, **change):
        run(self.site, self.dispatcher.change_server(ServerChanged(None, name, **change)))

    def advance(self, at):
        run(self.site, self.dispatcher.advance(T0 + at, None))

    def read(self, at, source="roof", interval_s=0.0, **value):
        ((kind, amount),) = value.items()
        reading = Reading(source, T0 + at, kind, amount, interval_s)
        (result,) = run(self.site, self.dispatcher.read([reading], None))
        if isinstance(result, Refusal):
            raise result
        return result

    def now(self, record):
        return self.site.find(record.id)
