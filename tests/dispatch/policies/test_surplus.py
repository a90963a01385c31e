import numpy as np
import pytest

from tests.support.core import T0, Core, quiz, round_site
from thinkwatt.config.site_file import SiteFile
from thinkwatt.lab.simulator import simulate, with_settings
from thinkwatt.lab.workload import Deferrable, Workload


def released_j(core, until_s, power_w):
    for at in range(0, until_s + 1, 60):
        core.read(at, power_w=power_w)
    return 100 * core.site.tally.released


@pytest.mark.parametrize(
    ("night_tasks", "deadline_s", "share"), [(200, 7200, 0.9), (200, 86_400, 0.65), (0, 86_400, 1.0)]
)
def test_a_site_that_has_bought_energy_charges_before_work_that_can_wait(night_tasks, deadline_s, share):
    core = Core(round_site("battery_capacity_j = 1e6"))
    core.read(-600, power_w=0)
    core.admit_all([quiz()] * night_tasks, -600)
    core.admit_all([quiz(deadline_s=deadline_s, defer=True)] * 1000)
    assert released_j(core, 600, 100) == pytest.approx(share * 100 * 600, rel=0.02)


def test_a_full_battery_leaves_all_the_supply_to_the_backlog():
    core = Core(round_site("battery_capacity_j = 20_000"))
    core.read(-600, power_w=0)
    core.admit_all([quiz()] * 500, -600)
    core.admit_all([quiz(deadline_s=86_400, defer=True)] * 3000)
    released_j(core, 1800, 100)
    assert core.totals.curtailed_j == 0
    assert core.totals.battery_j > 0.7 * 20_000


def test_a_falling_supply_is_trusted_less_the_older_its_reading():
    def released(interval_s):
        core = Core(round_site("battery_capacity_j = 0"))
        for at in range(3600, 14_401, 3600):
            core.read(at, energy_j=300 * 3600, interval_s=3600)
        core.read(14_400 + interval_s, energy_j=100 * interval_s, interval_s=interval_s)
        core.admit_all([quiz(deadline_s=86_400, defer=True)] * 500, 14_400 + interval_s)
        core.advance(14_400 + interval_s + 100)
        return core.site.tally.released

    assert released(10) > 90
    assert released(900) == pytest.approx(100 * 2 / 3, abs=2)


@pytest.mark.parametrize(("leakage", "state"), [(0.01, "waiting"), (0.5, "released")])
def test_a_charge_that_leaks_fast_is_spent_rather_than_kept(leakage, state):
    site = f"battery_initial_j = 3e4\ncharge_efficiency = 0.9\nbattery_leakage_per_day = {leakage}"
    core = Core(round_site(site))
    core.admit_all([quiz()] * 200)
    assert core.admit(quiz(deadline_s=86_400, defer=True), 60).state == state


def test_a_day_of_sun_and_night_is_served_without_auxiliary_energy_if_work_may_wait():
    def deficit_j(policy):
        core = Core(round_site(f"policy = '{policy}'\nbattery_capacity_j = 1000\nrelease_interval_s = 60"))
        for at in range(0, 64_800, 300):
            core.read(at, power_w=max(0.0, -8 * np.sin(2 * np.pi * at / 86_400)))
            core.admit(quiz(deadline_s=86_400, defer=True), at)
        assert core.site.now - T0 > 64_000
        assert core.site.tasks.queue.count == 0
        return core.totals.deficit_j

    assert deficit_j("myopic") >= 144 * 100
    assert deficit_j("surplus") < 0.05 * 144 * 100


@pytest.mark.parametrize("deadline_s", [60, 600])
@pytest.mark.parametrize("capacity_j", [0.0, 5000.0])
def test_it_is_not_worse_than_myopic_on_the_papers_workload(capacity_j, deadline_s):
    file = with_settings(SiteFile(), battery_capacity_j=capacity_j, charge_efficiency=0.9)
    workload = Workload(2000, deferrable=(Deferrable(0.7, deadline_s),))
    myopic, surplus = (simulate(file, workload, policy) for policy in ("myopic", "surplus"))
    assert surplus.deficit_j <= 1.01 * myopic.deficit_j
    assert surplus.missed_deadlines == 0 < surplus.deferred
