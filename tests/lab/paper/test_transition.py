import numpy as np
import pytest

from thinkwatt.lab.paper.transition import fit_regimes

HORIZONS_S = np.arange(100.0, 10_001, 100)
ROOT_J = 700 * np.sqrt(HORIZONS_S) - 500
NOISE_J = np.random.default_rng(0).normal(0, 100, 100)


@pytest.mark.parametrize("deficit_j", [ROOT_J, ROOT_J + NOISE_J, 0 * ROOT_J])
def test_a_square_root_has_no_transition(deficit_j):
    fit = fit_regimes(HORIZONS_S, deficit_j)
    assert (fit.transition_s, fit.linear) == (None, None)
    np.testing.assert_allclose(fit.root.at(np.sqrt(HORIZONS_S)), deficit_j, atol=400)


@pytest.mark.parametrize("transition_s", [400, 4000, 9800])
def test_a_planted_transition_and_both_laws_are_recovered(transition_s):
    fit = fit_regimes(HORIZONS_S, np.where(transition_s > HORIZONS_S, ROOT_J, 9 * HORIZONS_S + 20_000))
    assert fit.transition_s == transition_s
    assert (fit.root.slope, fit.root.intercept_j) == pytest.approx((700, -500))
    assert (fit.linear.slope, fit.linear.intercept_j) == pytest.approx((9, 20_000))


def test_the_scores_are_the_appendixs():
    early = HORIZONS_S < 4000
    deficit_j = np.where(early, ROOT_J, 9 * HORIZONS_S + 20_000) + NOISE_J

    def squares(x, where):
        return np.polyfit(x[where], deficit_j[where], 1, full=True)[1].item()

    fit, roots = fit_regimes(HORIZONS_S, deficit_j), np.sqrt(HORIZONS_S)
    pure, segmented = squares(roots, slice(None)), squares(roots, early) + squares(HORIZONS_S, ~early)
    assert fit.pure_bic == pytest.approx(100 * np.log(pure / 100) + 2 * 2 * np.log(100))
    assert fit.segmented_bic == pytest.approx(100 * np.log(segmented / 100) + 2 * 5 * np.log(100))
