from dataclasses import replace

import numpy as np
import pytest

from tests.support.parts import data_file
from tests.support.workloads import supply_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.energy.battery import Battery
from thinkwatt.lab.readers import read_supply
from thinkwatt.lab.simulator import simulate, with_settings
from thinkwatt.lab.sizing import series as series_module
from thinkwatt.lab.sizing.frontier import Target, formula_j, frontier
from thinkwatt.lab.sizing.series import series_of
from thinkwatt.lab.sizing.sweep import sweep
from thinkwatt.lab.workload import Workload

STEADY = with_settings(SiteFile(), base_load_w=100.0)
NO_TASKS = {"rate_per_s": 1e-6, "seed": 1}
HOUR_J = 100.0 * 3600


def fast_and_core(file, workload, factor, capacity_j):
    series, site = series_of(file, workload), file.site
    battery = site.ledger_settings([]).battery
    scale = series.scale(factor)
    fast = sweep(series, np.array([scale]), np.array([[capacity_j]]), battery, np.zeros((1, 1)), 70)
    same_supply = scale * series.timeline.supply_w / series.timeline.demand_w
    core = simulate(
        with_settings(file, battery_capacity_j=capacity_j),
        replace(workload, supply_factor=same_supply, drain=False),
        "myopic",
    )
    return fast, core


@pytest.mark.parametrize(("factor", "capacity_j"), [(0.9, 0.0), (1.0, 3000.0), (1.2, 1e9)])
def test_at_the_ledgers_step_the_fast_path_equals_the_core(factor, capacity_j):
    file = with_settings(SiteFile(), charge_efficiency=0.8, battery_leakage_per_day=0.99, base_load_w=50.0)
    fast, core = fast_and_core(file, Workload(500), factor, capacity_j)
    assert core.deficit_j > 0
    assert (fast.deficit_j.item(), fast.battery_j.item()) == pytest.approx((core.deficit_j, core.battery_j))


def test_the_fast_path_equals_the_core_with_a_reserve_and_power_limits():
    limits = {"battery_reserve_j": 2000.0, "battery_max_charge_w": 300.0, "battery_max_discharge_w": 200.0}
    file = with_settings(SiteFile(), charge_efficiency=0.8, battery_leakage_per_day=0.99, **limits)
    fast, core = fast_and_core(file, Workload(500), 1.1, 5000.0)
    assert (fast.deficit_j.item(), fast.battery_j.item()) == pytest.approx((core.deficit_j, core.battery_j))


def test_on_real_sun_a_repeated_sample_at_coarse_steps_stays_near_the_core(monkeypatch):
    monkeypatch.setattr(series_module, "SAMPLE_TASKS", 5000)
    supply = read_supply(data_file("supply/serf_east_15min_ac_power.csv"), unit="W")
    workload = Workload(86_400, rate_per_s=0.25, supply=supply)
    fast, core = fast_and_core(
        with_settings(SiteFile(), charge_efficiency=0.9), workload, 1.2, 4 * 3600 * 148
    )
    assert fast.deficit_j.item() == pytest.approx(core.deficit_j, abs=0.01 * core.consumed_j)


def steady_site(tmp_path, watts):
    return series_of(STEADY, Workload(supply=read_supply(supply_file(tmp_path, watts, 3600)), **NO_TASKS))


@pytest.fixture
def square_days(tmp_path, monkeypatch):
    """A steady 100 W under twelve dark hours a day; the tasks are too rare to count."""
    monkeypatch.setattr(series_module, "SAMPLE_TASKS", 0.1)
    return lambda *days: steady_site(
        tmp_path, [watts for day in days for watts in [0] * 6 + [day] * 12 + [0] * 6]
    )


def test_the_battery_for_a_share_is_the_part_of_the_night_to_cover(square_days):
    series = square_days(500, 500, 500)
    short, enough = frontier(STEADY, series, Target(share=0.9), [0.8, 2.0]).rows
    assert short.simulated is short.formula is None
    assert enough.supply_scale == pytest.approx(200 / 250, rel=1e-3)
    assert enough.simulated.battery_j == pytest.approx((12 - 2.4) * HOUR_J, rel=2e-3)
    assert 0.9 <= enough.simulated.renewable_share < 0.901
    assert enough.formula.renewable_share < 0.9
    assert frontier(STEADY, series, Target(share=0.4), [2.0]).rows[0].simulated.battery_j == 0


def test_a_size_includes_the_reserve_and_a_discharge_limit_can_put_it_out_of_reach(square_days):
    series = square_days(500, 500, 500)

    def size(**keys):
        return frontier(with_settings(STEADY, **keys), series, Target(share=0.9), [2.0]).rows[0].simulated

    assert size(battery_reserve_j=3 * HOUR_J).battery_j == pytest.approx((3 + 12 - 2.4) * HOUR_J, rel=2e-3)
    assert size(battery_max_discharge_w=70.0) is None


def test_a_risk_decides_whether_the_one_dark_day_must_be_covered(square_days):
    series = square_days(*[500] * 10, 0, *[500] * 9)
    hours = [
        frontier(STEADY, series, Target(risk=risk), [3.0]).rows[0].simulated.battery_j / HOUR_J
        for risk in (0.0, 0.05, 0.1)
    ]
    assert hours == pytest.approx([36, 30, 12], rel=2e-3)


def test_the_formula_for_a_share_holds_where_steps_are_independent():
    series = series_of(SiteFile(), Workload(100, report_s=1))
    noise = np.random.default_rng(0).normal(0.0, 100.0, 100_000)
    series.timeline.horizon_s = len(noise)
    series = replace(
        series, edges_s=np.arange(len(noise) + 1.0), supply_j=1000 + noise, load_j=np.full(len(noise), 1000.0)
    )
    for factor in (0.998, 1.0, 1.002):
        scale = series.scale(factor)
        capacity_j = formula_j(series, scale, Target(share=0.996), 1.0)
        swept = sweep(series, np.array([scale]), np.array([[capacity_j]]), Battery(), np.zeros((1, 1)), 10**6)
        assert swept.deficit_j.item() / series.load_j.sum() == pytest.approx(0.004, rel=0.2)
