from math import inf, sqrt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from benchmarks.outlook import draw, falls_j, forecasts
from tests.support.parts import data_file
from thinkwatt.energy.battery import Battery
from thinkwatt.energy.deficit import BrownianBattery
from thinkwatt.energy.harvest import Sources
from thinkwatt.energy.ledger import Ledger, LedgerSettings
from thinkwatt.energy.outlook import Forecast, look_ahead
from thinkwatt.energy.readings import Reading
from thinkwatt.lab.readers import read_supply

START = 1_767_225_600.0
NOISE_J = np.random.default_rng(0).uniform(0.0, 1000.0, 720) * 10


def metered(energy_j, step_s=10.0, **settings):
    """A ledger with 500 W of load, and the time of its last reading."""
    ledger, now = Ledger.new(LedgerSettings(**{"base_load_w": 500.0} | settings)), START
    for each in energy_j:
        now += step_s
        ledger.read(Reading("roof", now, "energy_j", float(each), step_s), now)
    ledger.advance(now)
    return ledger, now


@pytest.mark.parametrize("drift_w", [-60.0, 0.0, 25.0])
def test_endless_history_gives_the_papers_closed_form(drift_w):
    ahead, exact = Forecast(drift_w, 7.96e5, 1e12, 1e15, 1e4), BrownianBattery(drift_w, 7.96e5, 2e4)
    assert ahead.mean_j(2e4) == pytest.approx(exact.mean_j(1e4), rel=1e-4)
    assert ahead.chance(2e4) == pytest.approx(exact.chance_of_deficit(1e4), rel=1e-6)
    assert ahead.bound_j(0.9, 2e4) == pytest.approx(exact.quantile_j(0.9, 1e4), rel=1e-4)
    assert ahead.reserve_j(0.01) == pytest.approx(exact.reserve_j(0.01, 1e4), rel=1e-5)


@pytest.mark.parametrize(("drift_w", "battery_j"), [(-40.0, 0.0), (0.0, 5e4), (120.0, 1e3)])
def test_uncertain_estimates_agree_with_averaging_the_closed_form(drift_w, battery_j):
    def averaged(figure):
        def at(chi2):
            variance = 8e5 * 13.5 / chi2
            scores = np.linspace(-8.0, 8.0, 161)
            figures = [
                figure(BrownianBattery(drift_w + score * sqrt(variance / 300), variance, battery_j), 3600)
                for score in scores
            ]
            return np.trapezoid(figures * stats.norm.pdf(scores), scores) * stats.chi2.pdf(chi2, 13.5)

        return integrate.quad(at, 0.1, 70.0, epsrel=1e-5)[0]

    ahead = Forecast(drift_w, 8e5, 13.5, 300.0, 3600.0)
    assert ahead.mean_j(battery_j) == pytest.approx(averaged(BrownianBattery.mean_j), rel=2e-3)
    assert ahead.chance(battery_j) == pytest.approx(averaged(BrownianBattery.chance_of_deficit), rel=1e-3)


@pytest.mark.parametrize("risk", [0.5, 0.1, 0.01, 1e-4])
def test_a_steep_deficit_gives_students_prediction_interval(risk):
    margin_j = stats.t.isf(risk, 13.5) * sqrt(8e5 * 3600 * (1 + 3600 / 300))
    found_j = Forecast(-1e5, 8e5, 13.5, 300.0, 3600.0).reserve_j(risk) - 3.6e8
    assert found_j == pytest.approx(margin_j, rel=0.005, abs=50)


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@given(
    st.sampled_from([-1, 0, 1]),
    powers(-6, 18),
    powers(-12, 36),
    powers(0, 8),
    powers(0, 8),
    st.just(0.0) | powers(-3, 30),
)
def test_figures_are_finite_and_in_order(sign, drift_w, variance, evidence_s, horizon_s, battery_j):
    ahead = Forecast(sign * drift_w, variance, 13.5, evidence_s, horizon_s)
    low, middle, high = (ahead.bound_j(each, battery_j) for each in (0.5, 0.9, 0.99))
    slack_j = 1e-9 * (high + battery_j)
    assert 0.0 <= low <= middle + slack_j <= high + 2 * slack_j < inf
    assert 0.0 <= ahead.chance(battery_j) <= 1.0
    # Markov's inequality, and Jensen's.
    assert (
        max(0.49 * low, -0.99 * ahead.drift_w * horizon_s - battery_j) - slack_j
        <= ahead.mean_j(battery_j)
        < inf
    )


@pytest.mark.parametrize(("past_s", "horizon_s"), [(300, 1800), (900, 300)])
def test_the_90_percent_bound_holds_on_the_papers_workload(past_s, horizon_s):
    supply, load = draw(np.random.default_rng(past_s), 1500 * (past_s + horizon_s))
    held = []
    for net_j in (supply - load).reshape(1500, -1):
        _, (ahead,) = forecasts(net_j[:past_s], horizon_s)
        held.append(falls_j(net_j[past_s:])[-1] <= ahead.bound_j(0.9, 0.0))
    assert 0.87 <= np.mean(held) <= 0.93


@pytest.mark.parametrize(("supply_w", "deficit_j"), [(400.1, 99.9 * 600), (500, 0), (600, 0)])
def test_a_steady_site_has_a_certain_outlook(supply_w, deficit_j):
    seen = look_ahead(*metered([supply_w * 10] * 100), 600.0)
    assert seen.caveats == {}
    assert seen.forecast.mean_j(seen.battery_j) == pytest.approx(deficit_j)
    assert seen.forecast.reserve_j(0.01) == pytest.approx(deficit_j)
    assert seen.forecast.chance(seen.battery_j) == (deficit_j > 0)


def test_the_outlook_starts_from_the_charge_now_not_the_last_reading():
    ledger, now = metered([4000.0] * 100, battery_initial_j=1e6)
    assert look_ahead(ledger, now + 500, 600.0).battery_j == pytest.approx(1e6 - 100 * 1500)


def test_too_little_data_says_how_much_is_needed():
    seen = look_ahead(*metered(NOISE_J[:12]), 600.0)
    assert seen.forecast is None
    assert seen.caveats == {"too_little_data": "meters have covered 120 s, and an outlook needs 300 s"}


@pytest.mark.parametrize(
    ("settings", "horizon_s", "caveats"),
    [
        ({}, 3600, set()),
        ({}, 7201, {"short_history"}),
        ({"battery": Battery(1e8)}, 3600, set()),
        ({"battery": Battery(2e4)}, 3600, {"battery_fills"}),
        ({"battery": Battery(2e4), "base_load_w": 5000.0}, 3600, set()),
        ({"battery": Battery(charge_efficiency=0.9)}, 3600, {"battery_losses"}),
        ({"battery": Battery(leakage_per_day=0.01)}, 3600, {"battery_losses"}),
        ({"sources": Sources({"turbine": None}, 60.0)}, 3600, {"stale_telemetry"}),
    ],
)
def test_each_caveat_has_its_cause(settings, horizon_s, caveats):
    assert set(look_ahead(*metered(NOISE_J, **settings), horizon_s).caveats) == caveats


def test_a_site_with_no_meter_is_not_taken_for_a_dark_one():
    ledger = Ledger.new(LedgerSettings(base_load_w=5.0))
    ledger.read(Reading("pack", START, "battery_j", 10.0), START)
    ledger.read(Reading("pack", START + 900, "battery_j", 10.0), START + 900)
    ledger.advance(START + 900)
    assert "no meter" in look_ahead(ledger, START + 900, 60.0).caveats["stale_telemetry"]


def test_real_sun_is_flagged_as_correlated():
    supply = read_supply(data_file("supply/serf_east_1min_ac_power.csv"), unit="W")
    assert set(look_ahead(*metered(supply.energy_j, 60.0), 3600.0).caveats) == {"correlated_supply"}


def test_a_daily_cycle_needs_a_reserve_for_the_night_though_days_balance():
    ledger, now = metered(([3.6e6] * 12 + [0.0] * 12) * 10, 3600.0, slot_s=900.0, estimate_window_s=864e3)
    seen = look_ahead(ledger, now, 86_400.0)
    assert "correlated_supply" in seen.caveats
    assert seen.forecast.reserve_j(0.1) >= 500 * 12 * 3600
