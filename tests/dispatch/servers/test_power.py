from itertools import product

import pytest

from tests.support.core import Core, assert_conserved
from tests.support.servers import MODEL, gpu_site, pinned, servers

SWAPPED = (
    gpu_site(1).replace("m1", "m2") + MODEL.format(name="n", joules=1) + servers("n", 1).replace("n1", "m1")
)


def consumed_by(core, at):
    core.read(at, energy_j=0, interval_s=at)
    assert_conserved(core.totals)
    return core.totals.consumed_j


def told_j(record):
    return record.booking.run.energy_j + record.server_j


def test_busy_and_idle_power_are_booked_once_for_each_server_and_shared_fairly():
    core = Core(gpu_site(2))
    first = core.admit(pinned())
    second = core.admit(pinned(), at=4)
    first = core.settle(first, 800, at=10, duration_s=10)
    second = core.settle(second, 900, at=15, duration_s=11)
    assert told_j(first) == pytest.approx(80 + 400 * (4 + 6 / 2))
    assert told_j(second) == pytest.approx(90 + 400 * (6 / 2 + 5))
    assert consumed_by(core, 100) == pytest.approx(told_j(first) + told_j(second) + 100 * (85 + 100))


@pytest.mark.parametrize(("tasks", "settled_at"), list(product([1, 4], [0, 3, 5, 12, 60])))
def test_the_busy_time_is_that_of_the_runs_whenever_they_are_reported(settled_at, tasks):
    core = Core(gpu_site(1))
    for record in core.admit_all([pinned()] * tasks):
        core.settle(record, 400, at=settled_at, duration_s=5)
    assert consumed_by(core, 100) == pytest.approx(tasks * 40 + 400 * 5 + 100 * 95)


def test_a_run_that_outlasts_its_place_is_booked_to_its_end():
    core = Core(gpu_site(1))
    core.settle(core.admit(pinned()), 1000, at=50, duration_s=50)
    assert consumed_by(core, 100) == pytest.approx(100 + 400 * 50 + 100 * 50)


def test_a_task_that_is_never_settled_is_booked_for_its_expected_time():
    core = Core(gpu_site(1))
    core.admit(pinned())
    assert consumed_by(core, 100) == pytest.approx(100 + 400 * 11 + 100 * 89)


def test_a_cancelled_task_is_booked_until_it_was_cancelled():
    core = Core(gpu_site(1))
    record = core.admit(pinned())
    core.advance(5.5)
    core.cancel(record)
    assert consumed_by(core, 100) == pytest.approx(50 + 400 * 5.5 + 100 * 94.5)


def test_a_measured_energy_replaces_the_share_and_is_not_added_to_it():
    core = Core(gpu_site(1))
    record = core.settle(core.admit(pinned()), 1000, at=10, duration_s=10, energy_j=4500)
    assert told_j(record) == pytest.approx(4500)
    assert consumed_by(core, 100) == pytest.approx(4500 + 100 * 90)


def test_a_measured_energy_cannot_take_a_server_below_its_idle_draw():
    core = Core(gpu_site(1))
    record = core.settle(core.admit(pinned()), 1000, at=10, duration_s=10, energy_j=50)
    assert (told_j(record), consumed_by(core, 100)) == pytest.approx((50, 100 * 100))


@pytest.mark.parametrize("reloads", [[gpu_site(1).replace("m1", "x1"), gpu_site(1)], [SWAPPED]])
def test_a_task_can_be_settled_after_reloads_have_replaced_its_server(reloads):
    core = Core(gpu_site(1))
    core.settle(core.admit(pinned()), 1000, at=11, duration_s=11)
    record, *_ = core.admit_all([pinned()] * 8, at=11)
    core.advance(12)
    for text in reloads:
        core.reload(text)
    assert told_j(core.settle(record, 1000, at=29, duration_s=18)) == pytest.approx(100 + 400 * 18 / 8)


def test_reports_that_come_late_teach_nothing_of_speed():
    core = Core(gpu_site(1, places=64))
    for at in range(0, 3000, 100):
        first = core.admit_all([pinned()] * 8, at)
        second = core.admit_all([pinned()] * 8, at + 18)
        for record in first + second:
            core.settle(record, 1000, at=at + 60, duration_s=18)
    assert core.site.learning.corrections.time == {}


def test_a_run_on_another_server_is_booked_there():
    core = Core(gpu_site(2).replace("busy_w = 400", "busy_w = 300", 1))
    record = core.settle(core.admit(pinned()), 1000, at=10, duration_s=10, server="m2")
    assert (record.offer.server, record.ran_on, told_j(record)) == ("m1", "m2", pytest.approx(4100))
    assert consumed_by(core, 100) == pytest.approx(4100 + 100 * 190)


def test_foreign_load_keeps_a_server_busy_and_draws_for_its_tokens():
    core = Core(gpu_site(1, more='url = "http://127.0.0.1:1"'))
    core.read(0, "pack", battery_j=0)
    core.mark("m1", foreign=10)
    core.advance(20)
    core.mark("m1", foreign=0)
    assert consumed_by(core, 100) == pytest.approx(20 * (400 + 0.1 * 10 / 0.02) + 100 * 80)


@pytest.mark.parametrize("slowness", [1.0, 1.5])
def test_learning_tells_a_slow_model_from_a_full_batch(slowness):
    core, at = Core(gpu_site(1)), 0.0
    for batch in [8, 8, 1, 8, 3] * 25:
        duration_s = (10 + batch) * slowness
        for record in core.admit_all([pinned()] * batch, at):
            core.settle(record, 1000, at=at + duration_s, duration_s=duration_s)
        at += 40
    assert core.site.learning.corrections.time["m"] == pytest.approx(slowness, rel=0.01)
