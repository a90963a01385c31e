from math import isfinite

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.outlook import BATTERIES, backtest, minutes, pinball
from tests.energy.test_outlook import metered
from tests.support.parts import data_file
from thinkwatt.energy.battery import Battery
from thinkwatt.energy.daily import Work, daily_forecast
from thinkwatt.energy.drift import History
from thinkwatt.energy.outlook import look_ahead_by_days
from thinkwatt.lab.readers import read_supply

HOUR_S, DAY_S, KWH = 3600.0, 86_400.0, 3.6e6
# From midnight: 1 kW short at night, and 2 kW over from 06:00 to 18:00.
DAY_W = [-1000.0] * 6 + [2000.0] * 12 + [-1000.0] * 6


def history_of(hours_w, slot_s=900.0, window_s=7 * DAY_S):
    history = History()
    history.extend(np.repeat(hours_w, round(HOUR_S / slot_s)) * slot_s, window_s / slot_s)
    return history


def ahead_of(hour, ahead_h, battery=None, waiting=()):
    history = history_of(DAY_W * 7 + DAY_W[:hour])
    return daily_forecast(history, 900.0, 0.0, ahead_h * HOUR_S, battery or Battery(), waiting)


@pytest.mark.parametrize(
    ("hour", "ahead_h", "need_kwh"),
    [(6, 6, 0), (18, 6, 6), (18, 24, 12), (4, 24, 2), (16, 24, 8), (18, 72, 12)],
)
def test_dusk_needs_the_night_and_dawn_needs_nothing(hour, ahead_h, need_kwh):
    ahead, deficit_j = ahead_of(hour, ahead_h), max(need_kwh - 1, 0) * KWH
    assert ahead.reserve_j(0.05) == pytest.approx(need_kwh * KWH, abs=1)
    assert (ahead.mean_j(KWH), ahead.bound_j(0.99, KWH)) == pytest.approx((deficit_j, deficit_j), abs=1)
    assert ahead.chance(KWH) == (deficit_j > 0)


@pytest.mark.parametrize(
    ("battery", "deficit_kwh", "reserve_kwh"),
    [
        (Battery(20 * KWH), 0, 0),
        (Battery(5 * KWH), 7, 12),
        (Battery(0.0), 12, 12),
        (Battery(14 * KWH, reserve_j=4 * KWH), 2, 12),
        (Battery(charge_efficiency=0.25), 6, 6),
        (Battery(max_charge_w=750.0), 3, 3),
        (Battery(max_discharge_w=600.0), 4.8, 0),
    ],
)
def test_a_day_from_an_empty_dawn_goes_through_the_real_battery(battery, deficit_kwh, reserve_kwh):
    ahead = ahead_of(6, 24, battery)
    assert ahead.mean_j(0.0) == pytest.approx(deficit_kwh * KWH, abs=1)
    assert ahead.reserve_j(0.05) == pytest.approx(reserve_kwh * KWH, abs=1)


def test_a_leaking_battery_needs_more_and_that_is_just_enough():
    ahead = ahead_of(18, 12, Battery(leakage_per_day=0.3, reserve_j=KWH))
    reserve_j = ahead.reserve_j(0.05)
    assert reserve_j > 13 * KWH
    assert (ahead.chance(reserve_j * 0.999), ahead.chance(reserve_j * 1.001)) == (1.0, 0.0)


def test_a_charge_below_the_reserve_is_made_good_first():
    assert ahead_of(16, 8, Battery(reserve_j=5 * KWH)).mean_j(-3 * KWH) == pytest.approx(5 * KWH)


@pytest.mark.parametrize(("due_h", "deficit_kwh"), [(-1, 5), (1, 5), (2.5, 4), (4, 3)])
def test_waiting_work_counts_as_far_as_it_falls_within_the_horizon(due_h, deficit_kwh):
    ahead = ahead_of(18, 3, waiting=[Work(due_h * HOUR_S, HOUR_S, 2 * KWH)])
    assert ahead.mean_j(0.0) == pytest.approx(deficit_kwh * KWH)


def test_blocks_that_divide_neither_the_day_nor_the_week_keep_the_hour():
    history = history_of(DAY_W * 9 + DAY_W[:17], slot_s=1.0)
    assert history.block_slots == 256
    assert history.open_slots
    ahead = daily_forecast(history, 1.0, 2 * HOUR_S, 10 * HOUR_S, Battery())
    assert ahead.days == 7
    assert ahead.bound_j(0.5, 0.0) == pytest.approx(10 * KWH, rel=1e-3)


@pytest.mark.parametrize(
    ("hours_w", "horizon_s"),
    [
        ((DAY_W * 4)[1:], HOUR_S),
        (DAY_W * 7, 3.6 * DAY_S),
        ([-100.1] * 168, HOUR_S),
        (np.random.default_rng(0).normal(size=168), HOUR_S),
        (np.random.default_rng(0).normal(size=168).cumsum(), HOUR_S),
        (([1000.0] * 5 + [-1000.0] * 5) * 17, HOUR_S),
    ],
    ids=["three days", "long horizon", "steady", "noise", "random walk", "another period"],
)
def test_few_days_or_no_daily_pattern_give_no_forecast(hours_w, horizon_s):
    assert daily_forecast(history_of(hours_w), 900.0, 0.0, horizon_s, Battery()) is None


@settings(max_examples=40)
@given(
    st.integers(0, 1000),
    st.floats(1.0, 3 * DAY_S),
    st.sampled_from([0.0, KWH, 30 * KWH, np.inf]),
    st.sampled_from([0.0, 0.1, 1 - 1e-15]),
    st.floats(0.0, 1.0),
)
def test_figures_are_finite_and_in_order(seed, horizon_s, capacity_j, leakage, share):
    hours_w = np.array(DAY_W * 7) + np.random.default_rng(seed).normal(0.0, 500.0, 168)
    ahead = daily_forecast(
        history_of(hours_w), 900.0, seed * 100.0, horizon_s, Battery(capacity_j, 0.9, leakage)
    )
    charge_j = share * min(capacity_j, 30 * KWH)
    low, middle, high = (ahead.bound_j(each, charge_j) for each in (0.5, 0.9, 0.99))
    assert 0.0 <= low <= middle <= high
    assert (middle > 0.0) == (ahead.chance(charge_j) > 0.1)
    assert 0.5 * low <= ahead.mean_j(charge_j)
    assert 0.0 <= ahead.reserve_j(0.1) <= ahead.reserve_j(0.01)
    assert isfinite(high + ahead.reserve_j(0.01))


@pytest.mark.parametrize(
    ("battery", "horizon_s", "silent_s", "caveats"),
    [
        (Battery(KWH, 0.9, 0.01, max_discharge_w=600.0), DAY_S, 0, set()),
        (Battery(max_discharge_w=400.0), DAY_S, 0, {"battery_limits"}),
        (Battery(), 2 * DAY_S, 0, {"short_history"}),
        (Battery(), DAY_S, DAY_S, {"stale_telemetry"}),
    ],
)
def test_each_caveat_has_its_cause(battery, horizon_s, silent_s, caveats):
    ledger, now = metered(([KWH] * 12 + [0.0] * 12) * 7, HOUR_S, slot_s=900.0, battery=battery)
    assert set(look_ahead_by_days(ledger, now + silent_s, horizon_s, ()).caveats) == caveats


def test_the_hours_count_from_now_not_from_the_last_reading():
    ledger, dusk = metered(([0.0] * 12 + [KWH] * 12) * 7, HOUR_S, slot_s=900.0)
    seen = look_ahead_by_days(ledger, dusk + 2 * HOUR_S, DAY_S, ())
    assert seen.forecast.reserve_j(0.05) == pytest.approx(5 * KWH)


def test_under_real_sun_the_bound_holds_with_half_of_the_closed_forms_loss():
    net_j = minutes(read_supply(data_file("supply/serf_east_15min_ac_power.csv"), unit="W"))
    for deficits_j, bounds_j, closed_j, _ in backtest(net_j, BATTERIES["12 h"], 7, (6, 24)).values():
        assert np.mean(deficits_j <= bounds_j) >= 0.85
        assert pinball(deficits_j, bounds_j) <= 0.5 * pinball(deficits_j, closed_j)


def test_real_wind_keeps_the_closed_form():
    net_j = minutes(read_supply(data_file("supply/smard_luxembourg_2024_15min.csv"), column="Wind Onshore"))
    *_, by_days = backtest(net_j, BATTERIES["12 h"], 7, (24,), every_h=47)[24]
    assert len(by_days) > 150
    assert not by_days.any()
