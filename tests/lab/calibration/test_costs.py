import numpy as np
import pytest

from thinkwatt.lab.calibration.costs import Measurements, fit_cost
from thinkwatt.routing.cost import Cost

TOKENS, PROMPTS = (each.ravel() for each in np.meshgrid(np.arange(200.0, 8001, 400), [0.0, 1000.0, 4000.0]))
JOULES = Cost(0.3, 1, joules_per_token2=2e-5, joules_per_prompt_token=0.02).energy_j(TOKENS, PROMPTS)


def coefficients(fit):
    return fit.per_token, fit.per_token2, fit.per_prompt_token


def test_the_routers_coefficients_are_recovered():
    fit = fit_cost(Measurements(TOKENS, PROMPTS, JOULES))
    assert coefficients(fit) == pytest.approx((0.3, 2e-5, 0.02))
    assert fit.error(1.0) < 1e-6


def test_wild_readings_do_not_move_the_fit():
    joules = JOULES * np.random.default_rng(0).normal(1, 0.01, len(JOULES))
    joules[[3, 30, 59]] *= [1e-6, 50, 1e6]
    fit = fit_cost(Measurements(TOKENS, PROMPTS, joules))
    assert coefficients(fit) == pytest.approx((0.3, 2e-5, 0.02), rel=0.1)


def test_a_cost_that_bends_down_gets_no_negative_term():
    fit = fit_cost(Measurements(TOKENS, PROMPTS, TOKENS**0.8 * (1 - PROMPTS / 1e5)))
    assert fit.per_token > 0
    assert fit.per_token2 == 0
    assert fit.per_prompt_token >= 0


def test_the_error_is_of_rows_that_the_fit_did_not_see():
    tokens = np.array([200.0, 400, 800, 1600, 3200])
    fit = fit_cost(Measurements(tokens, np.zeros(5), tokens * [1, 1, 1, 1, 2]))
    assert fit.held_out[-1] == pytest.approx(3200)


def test_a_narrow_range_of_lengths_gives_no_curvature():
    tokens = np.arange(1000.0, 1100, 10)
    assert fit_cost(Measurements(tokens, np.zeros(10), tokens**2)).per_token2 == 0
