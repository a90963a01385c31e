from itertools import product

import numpy as np
import pytest

from tests.support.core import T0, quiz, round_site, site_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.lab.optimum import bound_for_j, lower_bound_j
from thinkwatt.lab.simulator import simulate, with_settings
from thinkwatt.lab.workload import Deferrable, Workload

# Slots of 5 s: "small" draws 50 J in each of two, and "large" 400 J in one.
SLOT_S, PROFILES_J = 5, ([50, 50], [400])


def bound(tasks, supply_j, site="", most_cells=4096, slot_s=SLOT_S):
    """Tasks are (arrival, deadline, defer), in slots."""
    edges_s = T0 + slot_s * np.arange(len(supply_j) + 1.0)
    submissions = [
        Submission("", quiz(slot_s * deadline, defer=defer), T0 + slot_s * at)
        for at, deadline, defer in tasks
    ]
    file = site_file(round_site(f"slot_s = {slot_s}\n{site}"))
    harvest = [(edges_s, np.array(supply_j, float))]
    return bound_for_j(file, (edges_s[0], edges_s[-1]), submissions, harvest, most_cells)


def brute_force(tasks, supply_j, capacity_j, charge_j, efficiency, leakage, base_w, profiles_j=PROFILES_J):
    """The least deficit over every model and every starting slot of every task."""
    choices = [
        [
            np.pad(profile, (start, len(supply_j) - start - len(profile)))
            for profile in profiles_j
            for start in range(at, at + deadline - len(profile) + 1)
            if defer or start == at
        ]
        for at, deadline, defer in tasks
    ]
    loads_j = np.array([sum(schedule) for schedule in product(*choices)]) + base_w * SLOT_S
    charge_j, bought_j = np.full(len(loads_j), float(charge_j)), np.zeros(len(loads_j))
    for net_j in (supply_j - loads_j).T:
        charge_j = charge_j * (1 - leakage) ** (SLOT_S / 86_400) + np.minimum(net_j, efficiency * net_j)
        bought_j -= np.minimum(charge_j, 0)
        charge_j = np.clip(charge_j, 0, capacity_j)
    return bought_j.min()


def random_tasks(rng, slots, count):
    arrivals = rng.integers(slots - 1, size=count).tolist()
    return [(at, int(rng.integers(1, slots - at + 1)), bool(rng.random() < 0.8)) for at in arrivals]


def test_no_schedule_of_a_small_case_beats_the_bound():
    rng, tight = np.random.default_rng(0), 0
    for _ in range(100):
        tasks, supply_j = random_tasks(rng, 8, 3), rng.choice([0, 0, 30, 60, 200], 8)
        capacity_j, efficiency = rng.choice([0, 40, 1e6]), rng.choice([0.6, 1])
        charge_j, leakage, base_w = (
            rng.choice([0, min(capacity_j, 70)]),
            rng.choice([0, 0.999]),
            rng.choice([0, 4]),
        )
        site = (
            f"battery_capacity_j = {capacity_j}\nbattery_initial_j = {charge_j}\nbase_load_w = {base_w}\n"
            f"charge_efficiency = {efficiency}\nbattery_leakage_per_day = {leakage}"
        )
        best_j = brute_force(tasks, supply_j, capacity_j, charge_j, efficiency, leakage, base_w)
        fine_j, coarse_j = bound(tasks, supply_j, site), bound(tasks, supply_j, site, most_cells=3)
        assert max(fine_j, coarse_j) <= best_j + 1e-4
        tight += best_j > 0 and fine_j > 0.99 * best_j
    assert tight >= 10


def test_the_bound_is_exact_when_tasks_are_as_fine_as_the_supply():
    """Each task fits one slot and the supply comes in whole tasks, so dividing a task gains nothing."""
    rng = np.random.default_rng(1)
    for _ in range(40):
        arrivals, deadline = rng.integers(5, size=4).tolist(), int(rng.integers(1, 4))
        tasks = [(at, deadline + 2 * (index % 2), True) for index, at in enumerate(arrivals)]
        supply_j, capacity_j = rng.choice([0, 0, 0, 100, 200], 10), rng.choice([0, 100])
        best_j = brute_force(tasks, supply_j, capacity_j, 0, 1, 0, 0, profiles_j=[[100]])
        site = f"battery_capacity_j = {capacity_j}"
        assert bound(tasks, supply_j, site, slot_s=10) == pytest.approx(best_j, abs=1e-4)


@pytest.mark.parametrize(
    ("task", "site", "expected_j"),
    [
        ((0, 6, True), "battery_capacity_j = 0", 0),
        ((0, 6, False), "battery_capacity_j = 0", 100),
        ((0, 1, False), "battery_initial_j = 150", 250),
        ((4, 2, False), "charge_efficiency = 0.6", 40),
        ((4, 2, False), "battery_capacity_j = 30", 70),
        ((4, 2, False), "base_load_w = 2", 20 + 100 + 20 - 80),
        ((4, 20, True), "battery_capacity_j = 0", 0),
    ],
    ids=["waits", "may not wait", "needs the fast model", "loss", "capacity", "base load", "ends later"],
)
def test_hand_worked_cases(task, site, expected_j):
    assert bound([task], [0, 0, 50, 50, 0, 0], site) == pytest.approx(expected_j, abs=1e-4)


def test_a_charge_leaks_while_it_waits():
    site = "battery_initial_j = 100\nbattery_leakage_per_day = 0.5"
    assert bound([(24, 1, False)], [0] * 25, site, slot_s=3600) == pytest.approx(50)


def test_tasks_that_no_model_can_serve_cost_nothing():
    assert bound([(0, 0.5, True)], [0, 0]) == 0


@pytest.mark.parametrize(
    "site",
    [
        {},
        {"battery_capacity_j": 0.0, "slot_s": 0.7},
        {"battery_capacity_j": 2e4, "charge_efficiency": 0.8, "base_load_w": 50.0, "battery_initial_j": 1e4},
    ],
)
def test_no_policy_beats_the_bound_in_the_simulator(site):
    file = with_settings(SiteFile(), **site)
    workload = Workload(900, deferrable=(Deferrable(0.6, 200),), supply_factor=0.6, report_s=5)
    bound_j = lower_bound_j(file, workload)
    assert 0 < bound_j <= min(simulate(file, workload, policy).deficit_j for policy in POLICIES) * (1 + 1e-9)


@pytest.mark.parametrize(
    ("site", "expected_j"),
    [
        ("", 0),
        ("battery_reserve_j = 950", 150),
        ("battery_max_discharge_w = 4", 120),
        ("battery_max_discharge_w = 4\npue = 2", 320),
    ],
)
def test_the_bound_draws_no_more_than_the_battery_gives(site, expected_j):
    base = "battery_capacity_j = 1000\nbattery_initial_j = 1000\nbase_load_w = 10\n"
    assert bound([], [0] * 4, base + site) == pytest.approx(expected_j, abs=1e-6)


def test_the_bound_stores_no_more_than_the_battery_takes_in():
    site = "base_load_w = 10\nbattery_max_charge_w = 6"
    assert bound([], [1000, 0, 0], site) == pytest.approx(100 - 30)


@pytest.mark.parametrize("policy", POLICIES)
def test_no_policy_beats_the_bound_beside_a_real_battery(policy):
    limits = {"battery_reserve_j": 2000.0, "battery_max_charge_w": 150.0, "battery_max_discharge_w": 100.0}
    ideal = with_settings(SiteFile(), battery_capacity_j=6000.0, battery_initial_j=3000.0, pue=1.1)
    real, workload = (
        with_settings(ideal, **limits),
        Workload(300, supply_factor=0.7, deferrable=(Deferrable(0.5, 120),)),
    )
    assert (
        lower_bound_j(ideal, workload)
        < lower_bound_j(real, workload)
        <= simulate(real, workload, policy).deficit_j
    )
