import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thinkwatt.energy.signals import Curve, Point

HOUR, DAY = 3600.0, 86_400.0


def hourly(values, start=0.0):
    return Curve().updated(Point(start + n * HOUR, start + (n + 1) * HOUR, v) for n, v in enumerate(values))


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 10), st.integers(-9, 9)), max_size=12))
def test_a_later_point_replaces_an_earlier_one_second_by_second(points):
    seconds = np.full(40, np.nan)
    for start, length, value in points:
        seconds[start : start + length] = value
    curve = Curve().updated(Point(start, start + length, value) for start, length, value in points)
    assert [curve.at(at + 0.5) for at in range(40)] == [None if np.isnan(v) else v for v in seconds]
    fives = [np.nan if np.isnan(each).all() else np.nanmean(each) for each in seconds.reshape(8, 5)]
    assert curve.means(np.arange(0.0, 41, 5)) == pytest.approx(fives, nan_ok=True)


def test_only_points_that_change_the_curve_are_news():
    curve, same, other = hourly([1.0, 2.0]), Point(0.0, HOUR, 1.0), Point(HOUR, 2 * HOUR, 3.0)
    assert curve.news([same, other]) == (other,)
    overlapping = (Point(-HOUR, HOUR, 5.0), same)
    assert curve.news(overlapping) == overlapping


def test_yesterday_stands_in_for_one_day_only():
    curve = hourly(range(24))
    assert [curve.present(day * DAY + 5.5 * HOUR) for day in range(3)] == [
        ("fresh", 5),
        ("stale", 5),
        ("missing", None),
    ]


def test_the_forecast_keeps_what_is_known_and_repeats_the_days_before():
    shape = [10.0] * 12 + [30.0] * 12
    curve = hourly([*shape, *shape, 7.0, 10.0])
    assert curve.forecast(2 * DAY, HOUR, 24) == pytest.approx([7.0, *shape[1:]])


def test_the_forecast_starts_from_the_latest_level_and_returns_to_the_usual():
    forecast = hourly([100.0] * 48 + [200.0]).forecast(2 * DAY, HOUR, 26)
    assert forecast[[0, 12, 25]] == pytest.approx(
        [200, 100 + 100 * np.exp(-0.5), 100 + 100 * np.exp(-25 / 24)]
    )


def test_one_odd_day_counts_for_a_seventh_and_an_older_one_not_at_all():
    usual, odd = [10.0] * 24, [80.0] + [10.0] * 23
    assert hourly(odd + usual * 6 + odd).forecast(8 * DAY, HOUR, 2) == pytest.approx([20, 10])


def test_hours_that_were_never_seen_take_the_mean():
    assert hourly([10.0, 30.0]).forecast(0.0, HOUR, 4) == pytest.approx([10, 30, 20, 20])
