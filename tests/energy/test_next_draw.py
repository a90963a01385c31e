import numpy as np
import pytest

from thinkwatt.energy.next_draw import NextDraw

SHARES = (np.arange(20_000) + 0.5) / 20_000


def test_values_split_the_chance_into_equal_gaps():
    draw = NextDraw([30.0, -10.0, 10.0, 20.0])
    assert [draw.quantile(each) for each in (0.2, 0.4, 0.5, 0.8)] == pytest.approx([-10, 10, 15, 30])
    assert draw.chance_positive() == pytest.approx(0.7)


@pytest.mark.parametrize("values", [[1, 2, 4, 9], [-9, -4, -2, -1], [-3, -1, 2, 8], [-1, -1, 5, 5], [4] * 4])
def test_the_mean_and_the_chance_agree_with_the_quantiles(values):
    draw = NextDraw(values)
    quantiles = np.array([draw.quantile(each) for each in SHARES])
    assert draw.mean_positive() == pytest.approx(np.maximum(quantiles, 0.0).mean(), rel=2e-3)
    assert draw.chance_positive() == pytest.approx(np.mean(quantiles > 0.0), abs=1e-4)


@pytest.mark.parametrize("count", [4, 7, 28])
@pytest.mark.parametrize("law", ["normal", "exponential", "uniform"])
def test_the_90_percent_quantile_holds_whatever_the_law(law, count):
    rows = getattr(np.random.default_rng(count), law)(size=(1500, count + 1))
    assert 0.87 <= np.mean([row[0] <= NextDraw(row[1:]).quantile(0.9) for row in rows]) <= 0.97
