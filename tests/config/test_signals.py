from datetime import datetime

import pytest

from tests.support.core import site_file
from thinkwatt.errors import InputError

TARIFF = """
[[signals]]
signal = "price"
timezone = "Europe/Berlin"
unit = "cents/kWh"
tariff = [
    {start = "22:00", end = 06:00:00, days = ["sat"], value = 10},
    {start = "16:30", end = "20:00", months = [12], value = 50},
    {value = 30},
]
"""


def utc(text):
    return datetime.fromisoformat(f"{text}Z").timestamp()


@pytest.mark.parametrize(
    ("day", "start", "end", "value"),
    [
        ("2026-03-28", "2026-03-28T21:00", "2026-03-29T04:00", 0.1),
        ("2026-10-24", "2026-10-24T20:00", "2026-10-25T05:00", 0.1),
        ("2026-12-01", "2026-12-01T15:30", "2026-12-01T19:00", 0.5),
    ],
    ids=["a night of seven hours", "a night of nine", "a winter peak"],
)
def test_a_tariff_follows_local_time(day, start, end, value):
    noon = utc(f"{day}T12:00")
    before, rate, after = site_file(TARIFF).signals[0].tariff_points(noon, noon + 86_400)
    assert (rate.start, rate.end) == (utc(start), utc(end)) == (before.end, after.start)
    assert (before.value, rate.value, after.value) == pytest.approx((0.3, value, 0.3))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('signal = "price"', "give a preset, a tariff, or a url"),
        ('preset = "entsoe"', "one of electricity-maps, watttime"),
        ('preset = "neso"\nsignal = "price"', "gives the signal 'carbon'"),
        ('preset = "energy-charts"', "energy-charts needs a region"),
        ('preset = "awattar"\nregion = "com"', "one of de, at"),
        ('preset = "watttime"\nregion = "X"', "needs a username and a password"),
        ('preset = "electricity-maps"\nregion = "DE"', "needs a token"),
        ('preset = "neso"\nunit = "per MWh"', "one of g/kWh"),
        ('preset = "neso"\nrows = "data["', "not a JMESPath expression"),
        ('preset = "neso"\nurl = "http://me:hunter2@127.0.0.1"', "no user or password"),
        ('preset = "neso"\npath = "/{hunter2}"', "unknown placeholder"),
        ('preset = "neso"\n[[signals]]\npreset = "neso"', "at most one table for carbon"),
        ('signal = "price"\nurl = "http://127.0.0.1"\nrows = "a"', "or else start, value"),
        ('signal = "price"\ntariff = [{value = 1}]', "needs a timezone"),
        ('signal = "price"\ntimezone = "Berlin"\ntariff = [{value = 1}]', "no zone 'Berlin'"),
        ('signal = "price"\ntimezone = "UTC"\ntariff = [{value = 1, end = "07:00"}]', "07:00 on mon"),
        (
            'signal = "price"\ntimezone = "UTC"\ntariff = [{value = 1}, {value = 2, end = "07:00"}]',
            r"tariff\[1\] never counts",
        ),
    ],
)
def test_a_table_that_cannot_work_is_refused_with_the_cause(table, words):
    with pytest.raises(InputError, match=words) as caught:
        site_file(f"[[signals]]\n{table}")
    assert "hunter2" not in str(caught.value)
