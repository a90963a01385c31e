import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import log_ndtr, ndtr, ndtri

from thinkwatt.energy.deficit import BrownianBattery, deviation
from thinkwatt.errors import InputError

VARIANCE, HORIZON_S, SPREAD_J = 4.0, 25.0, 10.0
DRIFTS_W = [-20, -1, -0.1, -4.1e-4, -3.9e-4, -1e-12, 0, 1e-300, 1e-9, 3.9e-4, 4.1e-4, 0.1, 1, 20]


def lemma_tail(drift_w, depth_j):
    """The paper's Lemma 3, with its product taken in logarithms."""
    shift_j = drift_w * HORIZON_S
    rebound = -2 * drift_w * depth_j / VARIANCE + log_ndtr((shift_j - depth_j) / SPREAD_J)
    return ndtr(-(depth_j + shift_j) / SPREAD_J) + math.exp(rebound)


@pytest.mark.parametrize("battery_j", [0, 3, 25, 120])
def test_the_distribution_is_the_papers_read_deeper_by_the_charge(battery_j):
    for drift_w, deficit_j in product(DRIFTS_W, [0, 1, 30, 500]):
        battery = BrownianBattery(drift_w, VARIANCE, battery_j)
        expected = lemma_tail(drift_w, battery_j + deficit_j)
        assert battery.tail(deficit_j, HORIZON_S) == pytest.approx(expected, rel=1e-10, abs=1e-300)
        assert battery.cdf(deficit_j, HORIZON_S) == pytest.approx(1 - expected, abs=1e-13)


@pytest.mark.parametrize("battery_j", [0, 3, 25, 120])
def test_the_mean_is_the_integral_of_the_tail(battery_j):
    for drift_w in DRIFTS_W:
        end_j = max(0, -drift_w * HORIZON_S) + 20 * SPREAD_J
        expected, _ = quad(
            lambda z, drift_w=drift_w: lemma_tail(drift_w, battery_j + z),
            *(0, end_j),
            points=np.geomspace(0.01, end_j, 30)[:-1],
            epsabs=1e-300,
            epsrel=1e-11,
            limit=500,
        )
        mean_j = BrownianBattery(drift_w, VARIANCE, battery_j).mean_j(HORIZON_S)
        assert mean_j == pytest.approx(expected, rel=1e-10, abs=1e-290)


@pytest.mark.parametrize(("drift_w", "battery_j"), [(-0.5, 0), (-0.5, 15), (0, 0), (0, 8), (0.3, 2)])
def test_simulated_paths_agree(drift_w, battery_j):
    rng, paths, steps = np.random.default_rng(1), 40_000, 20
    step_s = HORIZON_S / steps
    moves = rng.normal(drift_w * step_s, math.sqrt(VARIANCE * step_s), (paths, steps))
    # The lowest point of the Brownian bridge within each step, so that the steps cause no bias.
    dips = (moves - np.sqrt(moves**2 + 2 * VARIANCE * step_s * rng.exponential(size=moves.shape))) / 2
    deficits_j = np.maximum(0, -(battery_j + moves.cumsum(axis=1) - moves + dips).min(axis=1))
    battery = BrownianBattery(drift_w, VARIANCE, battery_j)
    assert battery.mean_j(HORIZON_S) == pytest.approx(deficits_j.mean(), abs=3 * deficits_j.std() / 200)
    assert battery.chance_of_deficit(HORIZON_S) == pytest.approx((deficits_j > 0).mean(), abs=0.0075)
    assert (deficits_j <= battery.quantile_j(0.9, HORIZON_S)).mean() == pytest.approx(0.9, abs=0.0045)


@pytest.mark.parametrize("risk", [1 - 1e-9, 0.9, 0.5, 0.1, 1e-3, 1e-12, 1e-290])
def test_the_reserve_carries_exactly_the_risk(risk):
    for drift_w in [*DRIFTS_W, -500, 4, 500]:
        reserve_j = BrownianBattery(drift_w, VARIANCE, 7).reserve_j(risk, HORIZON_S)
        assert lemma_tail(drift_w, reserve_j) == pytest.approx(risk, rel=1e-9, abs=0)


def test_quantiles_at_balance_are_half_normal_less_the_charge():
    for probability, battery_j in product([0, 0.01, 0.5, 0.99, 1], [0, 5]):
        expected = max(0, SPREAD_J * ndtri((1 + probability) / 2) - battery_j)
        found = BrownianBattery(0, VARIANCE, battery_j).quantile_j(probability, HORIZON_S)
        assert found == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("drift_w", "battery_j", "expected_j"),
    [
        (-2, 0, 2e10 + 1),
        (-2, 5, 2e10 - 4),
        (0, 0, 2e5 * math.sqrt(2 / math.pi)),
        (0, 5, 2e5 * math.sqrt(2 / math.pi) - 5),
        (2, 0, 1),
        (2, 5, math.exp(-5)),
    ],
)
def test_the_mean_tends_to_its_regimes_asymptote(drift_w, battery_j, expected_j):
    battery = BrownianBattery(drift_w, VARIANCE, battery_j)
    assert battery.asymptote_j(1e10) == pytest.approx(expected_j, rel=1e-14)
    assert battery.mean_j(1e10) == pytest.approx(expected_j, abs=1e-4)


def test_without_variance_the_deficit_is_certain():
    battery = BrownianBattery(-2, 0, 30)
    assert (battery.mean_j(20), battery.quantile_j(0.01, 20), battery.quantile_j(1, 20)) == (10, 10, 10)
    assert (battery.cdf(9.99, 20), battery.cdf(10, 20), battery.cdf(-1, 20)) == (0, 1, 0)
    assert (battery.chance_of_deficit(15), battery.chance_of_deficit(16)) == (0, 1)
    assert (battery.reserve_j(0, 20), battery.kappa(20), battery.crossover_s()) == (40, -math.inf, 0)
    assert BrownianBattery(0, 0).chance_of_deficit(20) == 0


def test_no_time_needs_no_energy():
    battery = BrownianBattery(-2, VARIANCE)
    assert (battery.mean_j(0), battery.chance_of_deficit(0), battery.reserve_j(0.1, 0)) == (0, 0, 0)


def test_drift_overtakes_fluctuation_where_they_are_equal():
    battery = BrownianBattery(-0.5, VARIANCE)
    assert battery.crossover_s() == 16
    assert battery.kappa(16) == pytest.approx(-math.sqrt(math.pi / 2))
    assert BrownianBattery(0, VARIANCE).crossover_s() == math.inf


@pytest.mark.parametrize("drift_w", [-3, -0.2, 0, 0.2, 3])
def test_the_deviation_follows_its_definition_on_both_sides(drift_w):
    battery = BrownianBattery(drift_w, VARIANCE)
    beyond_drift_j = battery.mean_j(HORIZON_S) - max(0, -drift_w) * HORIZON_S
    expected = beyond_drift_j / (SPREAD_J * math.sqrt(2 / math.pi))
    assert deviation(battery.kappa(HORIZON_S)) == pytest.approx(expected)


@pytest.mark.parametrize("kappa", [-1e12, 1e3, 1e200, -math.inf])
def test_the_deviation_keeps_its_digits_far_from_balance(kappa):
    assert deviation(kappa) == pytest.approx(math.pi / 4 / abs(kappa), rel=1e-12, abs=0)


SIZES = st.sampled_from([0.0, 5e-324, 1e150]) | st.floats(-320, 149).map(lambda power: 10.0**power)


@given(SIZES, st.sampled_from([-1, 1]), SIZES, SIZES, SIZES, st.floats(1e-300, 1))
def test_any_size_gives_a_finite_and_consistent_answer(speed, sign, variance, battery_j, horizon_s, risk):
    battery = BrownianBattery(sign * speed, variance, battery_j)
    spread_j, fall_j = math.sqrt(variance) * math.sqrt(horizon_s), max(0, -sign * speed * horizon_s)
    least_j, most_j = max(0, fall_j - battery_j), fall_j + spread_j
    assert least_j * (1 - 1e-9) <= battery.mean_j(horizon_s) <= most_j * (1 + 1e-9)
    assert 0 <= battery.reserve_j(risk, horizon_s) <= (fall_j + 38 * spread_j) * (1 + 1e-9)
    assert battery.cdf(0, horizon_s) + battery.chance_of_deficit(horizon_s) == pytest.approx(1)
    assert battery.tail(math.inf, horizon_s) == 0
    assert deviation(battery.kappa(horizon_s)) <= 1 + 1e-12


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: BrownianBattery(math.nan, 1), "drift_w"),
        (lambda: BrownianBattery(0, -1), "variance_j2_per_s"),
        (lambda: BrownianBattery(0, 1, -1), "battery_j"),
        (lambda: BrownianBattery(0, 1).mean_j(math.inf), "horizon_s"),
        (lambda: BrownianBattery(0, 1).cdf(math.nan, 1), "deficit_j"),
        (lambda: BrownianBattery(0, 1).quantile_j(90, 1), "probability"),
        (lambda: BrownianBattery(0, 1).reserve_j(-0.1, 1), "risk"),
    ],
)
def test_a_value_out_of_range_is_refused_by_name(call, name):
    with pytest.raises(InputError, match=name):
        call()
