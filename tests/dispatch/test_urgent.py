import pytest

from tests.support.core import T0, Core
from tests.support.servers import pinned, servers
from thinkwatt.errors import Refusal

CAPPED = '[[models]]\nname = "m"\nseconds_per_token = 0.0215\njoules_per_token = 0.35\nmax_concurrent = 64\n'
BATCHED = """
[[models]]
name = "m"
seconds_per_token = 0.01275
seconds_per_token_per_task = 0.000259
joules_per_token = 0.072
"""


@pytest.mark.parametrize(
    ("models", "power_w", "gap_s", "urgent_deadline_s", "backlog"),
    [
        (CAPPED, 0, 60, 400, 5000),
        (CAPPED, 50_000, 60, 400, 1000),
        (CAPPED, 0, 20, 400, 600),
        (BATCHED + servers("m", 1, 64), 0, 60, 400, 3000),
        (BATCHED + servers("m", 4, 64), 0, 60, 400, 5000),
        (BATCHED + servers("m", 4, 64), 50_000, 60, 400, 1000),
    ],
    ids=["cap", "cap in the sun", "cap with thrice the urgent work", "one server", "four", "four in the sun"],
)
def test_a_backlog_due_in_a_day_gets_no_urgent_task_refused(
    models, power_w, gap_s, urgent_deadline_s, backlog
):
    """Nothing is settled, so every task holds its place for as long as it might need it."""
    core = Core("[site]\nbattery_capacity_j = 0\nslot_s = 5\nrelease_interval_s = 20\n" + models)
    core.read(0, power_w=power_w)
    waiting = core.admit_all([pinned(86_400, 16_000, defer=True)] * backlog)
    results = []
    for at in range(0, 86_400, gap_s):
        if at % 1800 == 0:
            core.read(at, power_w=power_w)
        results += core.admit_all([pinned(urgent_deadline_s, 16_000)], at)
        if power_w and not core.site.tasks.queue.count:
            break
    assert [each for each in waiting + results if isinstance(each, Refusal)] == []
    assert (core.site.tasks.queue.count, core.site.tally.missed_deadlines) == (0, 0)


def test_one_server_takes_the_whole_backlog_too_if_its_tasks_are_settled():
    """Every task uses its whole budget, which takes 16,000 × (0.01275 + 0.000259 × 32) = 337 s."""
    core = Core(
        "[site]\nbattery_capacity_j = 0\nslot_s = 5\nrelease_interval_s = 20\n"
        + BATCHED
        + servers("m", 1, 64)
    )
    core.read(0, power_w=0)
    backlog = core.admit_all([pinned(86_400, 16_000, defer=True)] * 5000)
    seats = core.site.fleet.lapses
    for at in range(0, 86_400, 60):
        core.admit(pinned(400, 16_000), at)
        for record in [each for each in seats._seated.values() if each.booking.start_s <= T0 + at - 337]:
            core.settle(record, 16_000, at)
    assert {core.now(each).state for each in backlog} == {"settled"}
    assert core.site.tally.missed_deadlines == 0


def test_a_backlog_on_one_server_makes_way_once_very_tight_tasks_keep_coming():
    core, refused_at = Core("[site]\nbattery_capacity_j = 0\n" + BATCHED + servers("m", 1, 64)), []
    core.read(0, power_w=50_000)
    core.admit_all([pinned(86_400, 16_000, defer=True)] * 1000)
    for at in range(0, 3000, 60):
        (result,) = core.admit_all([pinned(60, 3000)], at)
        refused_at += [at] * isinstance(result, Refusal)
    # The batch that had started before the first of them holds its places for 517 s.
    assert (max(refused_at), core.site.tally.released > 30) == (480, True)
