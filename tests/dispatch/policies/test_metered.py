"""Policies beside a real battery, a grid meter and a load meter. A quiz draws 100 J."""

import pytest

from tests.support.core import Core, quiz, round_site

POLICIES = pytest.mark.parametrize("policy", ["surplus", "backpressure"])
MAINS = '[[sources]]\nname = "mains"\nmeasures = "grid"\n'


def site(policy, keys, sources="", tasks=1500):
    core = Core(round_site(f"policy = '{policy}'\n{keys}") + sources)
    core.admit_all([quiz(deadline_s=86_400, defer=True)] * tasks)
    return core


def started_w(core, until_s, **powers_w):
    for at in range(0, until_s + 1, 60):
        for name, power_w in powers_w.items():
            core.read(at, name, power_w=power_w)
    return (
        100
        * core.site.ledger.settings.pue
        * (core.site.tally.admitted - core.site.tasks.queue.count)
        / until_s
    )


@POLICIES
def test_the_reserve_is_not_spent_on_work_that_can_wait(policy):
    assert started_w(site(policy, "battery_initial_j = 1e7\nbattery_reserve_j = 1e7"), 300, roof=0) == 0
    assert started_w(site(policy, "battery_initial_j = 1e7"), 300, roof=0) > 100


@POLICIES
def test_stored_energy_is_spent_no_faster_than_the_battery_gives_it(policy):
    core = site(policy, "battery_initial_j = 1e7\nbattery_max_discharge_w = 100")
    assert started_w(core, 600, roof=0) == pytest.approx(100, rel=0.05)
    assert core.totals.deficit_j < 0.03 * core.totals.consumed_j


@POLICIES
def test_supply_that_the_battery_cannot_take_in_goes_to_waiting_work(policy):
    core = Core(round_site(f"policy = '{policy}'\nbattery_capacity_j = 1e7\nbattery_max_charge_w = 10"))
    core.read(-600, power_w=0)
    core.admit_all([quiz()] * 3000, -600)
    core.admit_all([quiz(deadline_s=86_400, defer=True)] * 1000)
    started_w(core, 600, roof=100)
    assert core.site.tally.released == pytest.approx(90 * 600 / 100, rel=0.03)


@POLICIES
def test_work_leaves_room_for_the_sites_overhead(policy):
    core = site(policy, "battery_capacity_j = 0\npue = 2\nbase_load_w = 20")
    assert started_w(core, 600, roof=240) == pytest.approx(200, rel=0.03)


@POLICIES
def test_work_is_paced_by_what_the_load_meter_shows_it_to_draw(policy):
    core = site(policy, "battery_capacity_j = 0", '[[sources]]\nname = "pdu"\nmeasures = "load"\n')
    started = []
    for at in range(0, 601, 10):
        started.append(1500 - core.site.tasks.queue.count)
        core.read(at, power_w=200)
        # Each task draws twice what it was booked at.
        core.read(at, "pdu", counter_wh=200 * started[-1] / 3600)
    assert 200 * (started[-1] - started[30]) / 300 == pytest.approx(200, rel=0.1)


@POLICIES
@pytest.mark.parametrize("battery", ["", "battery_capacity_j = 0"])
def test_export_is_used_with_no_supply_meter(policy, battery):
    """200 W of sun and 30 W of load are known only to the grid meter."""
    core, started = site(policy, battery, MAINS), [0] * 2
    for at in range(0, 601, 5):
        core.read(at, "mains", power_w=10 * (started[-1] - [0, *started][-3]) + 30 - 200)
        started.append(1500 - core.site.tasks.queue.count)
    assert 100 * started[-1] / 600 == pytest.approx(170, rel=0.1)
    assert core.totals.deficit_j < 0.08 * core.totals.consumed_j


def test_work_leaves_room_for_a_load_that_only_the_grid_meter_shows():
    core, started = site("surplus", "", MAINS, tasks=3000), [0] * 3
    for at in range(0, 1501, 5):
        core.read(at, power_w=200)
        core.read(at, "mains", power_w=10 * (started[-1] - started[-3]) + 80 - 200)
        started.append(3000 - core.site.tasks.queue.count)
    assert 100 * (started[-1] - started[-61]) / 300 == pytest.approx(120, rel=0.1)


def test_a_grid_at_zero_beside_a_discharging_battery_is_no_supply():
    core = site("surplus", "battery_capacity_j = 1e7\nbattery_initial_j = 1e5\nbase_load_w = 200", MAINS, 0)
    started_w(core, 300, mains=-3)
    assert core.site.ledger.estimate(core.site.now).supply_w == 0
