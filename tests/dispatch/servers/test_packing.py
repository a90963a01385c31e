import pytest

from tests.support.core import Core
from tests.support.servers import batches, gpu_site, pinned

# A server idles at 100 W, and a full batch of 16 adds 300 W and 62 W for its tokens.
NO_BATTERY = "battery_capacity_j = 0"
DAY_S = 86_400


def backlog(tasks, site=NO_BATTERY, deadline_s=DAY_S):
    core = Core(gpu_site(4, places=16, site=site))
    core.read(0, power_w=0)
    core.admit_all([pinned(deadline_s, defer=True)] * tasks)
    return core


@pytest.mark.parametrize(
    ("power_w", "expected"),
    [(700, [0, 0, 0, 0]), (800, [16, 0, 0, 0]), (1200, [16, 16, 0, 0]), (9000, [16, 16, 16, 5])],
)
def test_a_surplus_runs_as_many_full_batches_as_it_pays_for_and_leaves_headroom(power_w, expected):
    core = backlog(200)
    core.read(10, power_w=power_w)
    assert batches(core) == expected


@pytest.mark.parametrize(("power_w", "running"), [(800, 0), (1200, 3)])
def test_a_few_tasks_wait_for_a_full_batch_unless_the_surplus_is_ample(power_w, running):
    core = backlog(3)
    core.read(10, power_w=power_w)
    assert sum(batches(core)) == running


def test_a_finished_task_is_replaced_at_once():
    core = backlog(200)
    core.read(10, power_w=800)
    core.settle(core.site.tasks.released_after(0, 1)[0], 10, at=11)
    assert (batches(core), core.site.tasks.queue.count) == ([16, 0, 0, 0], 183)


@pytest.mark.parametrize(("deadline_s", "expected"), [(1800, [12, 0, 0, 0]), (DAY_S, [1, 0, 0, 0])])
def test_in_the_dark_only_work_due_soon_rides_with_urgent_work_and_it_leaves_room(deadline_s, expected):
    core = backlog(40, deadline_s=deadline_s)
    core.advance(60)
    assert sum(batches(core)) == 0
    core.admit(pinned(), at=60)
    core.advance(66)
    assert batches(core) == expected


def test_work_that_falls_due_in_the_dark_takes_the_next_hours_with_it_in_a_full_batch():
    core = backlog(1, deadline_s=600)
    core.admit_all([pinned(3000, defer=True)] * 40)
    at = 0
    while not sum(batches(core)):
        core.advance(at := at + 5)
    assert (batches(core), 450 < at < 574) == ([16, 0, 0, 0], True)


def test_under_the_myopic_policy_flexible_work_is_packed_as_it_arrives():
    core = Core(gpu_site(4, places=16, site='policy = "myopic"'))
    assert {each.state for each in core.admit_all([pinned(DAY_S, defer=True)] * 20)} == {"released"}
    assert batches(core) == [16, 4, 0, 0]
