from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from thinkwatt.errors import InputError


def unix(*fields):
    return datetime(*fields, tzinfo=UTC).timestamp()


def power_file(times):
    return "time;W\n" + "".join(f"{time};{100 + index % 7}\n" for index, time in enumerate(times))


def local_times(zone, start, step_min, count):
    first = datetime(*start, tzinfo=UTC)
    moments = (first + timedelta(minutes=step_min * index) for index in range(count))
    return [f"{moment.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}" for moment in moments]


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-06-13T{h}:00:00Z",
        "2024-06-13 {h}:00:00.0000000 +0000",
        "2024-06-13 {h}:00:00 +0000 UTC",
        "2024-06-13T{east}:00:00+02",
        "2024-06-13T{east}:00+02:00[Europe/Berlin]",
        "2024/6/13 {h}:00",
        "13.06.2024, {h}:00 Uhr",
        "13.06.24 {h}.00",
        "6/13/2024 {half}:00 PM",
        "6/13/24 {half}:00:00\u202fp.m.",
        "13-Jun-24 {h}:00",
        "13. Juni 2024 {east}:00 MESZ",
        "June 13th, 2024 at {half} pm",
        "Thu, 13 Jun 2024 {h}:00:00 GMT",
        "Thu Jun 13 {h}:00:00 UTC 2024",
        "Thu Jun 13 2024 {east}:00:00 GMT+0200 (Central European Summer Time)",
        "{h}:00 13/06/2024",
        "2024年6月13日 {h}:00",
        "20240613T{h}0000Z",
        "20240613{h}00",
        "2024-06-13T{h}:00Z/2024-06-13T{next}:00Z",
        "13/06/2024 {h}:00-{next}:00",
        "{unix}",
        "{unix}000",
        "{unix}000000000",
        "{serial:.5f}",
    ],
)
def test_spellings_of_a_time_agree(supply, spelling):
    times = [
        spelling.format(
            h=h, east=h + 2, half=h - 12, next=h + 1, unix=int(unix(2024, 6, 13, h)), serial=45456 + h / 24
        )
        for h in (13, 14)
    ]
    assert supply(power_file(times)).edges_s.tolist() == [unix(2024, 6, 13, h) for h in (13, 14, 15)]


def test_twelve_am_is_midnight(supply):
    read = supply(power_file(["6/13/2024 11:00 PM", "6/14/2024 12:00 AM", "6/14/2024 1:00 AM"]))
    assert read.edges_s[1] == unix(2024, 6, 14)


def test_a_day_that_ends_at_24_has_stamps_at_the_end(supply):
    read = supply(power_file(["2024-06-13 23:00", "2024-06-13 24:00", "2024-06-14 01:00"]))
    assert (read.report.stamps, read.edges_s[0]) == ("end", unix(2024, 6, 13, 22))


def test_day_numbers_take_their_time_from_the_next_column(supply):
    read = supply("Date,Time,kW\n45456,13:00,1\n45456,14:00,2\n45458,13:00,1\n45458,14:00,2\n")
    assert (read.edges_s[0], read.edges_s[-1]) == (unix(2024, 6, 13, 13), unix(2024, 6, 15, 15))


@pytest.mark.parametrize("second", ["02/03/2024", "01/04/2024"])
def test_dates_that_fit_both_orders_take_the_one_that_follows_on(supply, second):
    read = supply(power_file(["01/03/2024 22:00", "01/03/2024 23:00", f"{second} 00:00", f"{second} 01:00"]))
    assert read.duration_s == 4 * 3600
    assert "--date-order" in read.report.assumptions[0]


def test_three_days_or_three_months_is_refused_until_told(supply):
    text = power_file(["01/01/2024", "01/02/2024", "01/03/2024"])
    with pytest.raises(InputError, match=r"line 2.*--date-order dmy.*--date-order mdy"):
        supply(text)
    assert supply(text, date_order="dmy").edges_s[1] == unix(2024, 2, 1)
    assert supply(text, date_order="mdy").edges_s[1] == unix(2024, 1, 2)


def test_mixed_date_orders_are_refused(supply):
    with pytest.raises(InputError, match="is not a date"):
        supply(power_file(["13/06/2024 10:00", "06/14/2024 10:00"]))


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("step_min", [15, 60])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", (2024, 3, 30)),
        ("Europe/Berlin", (2024, 10, 26)),
        ("Europe/London", (2024, 10, 26)),
        ("America/New_York", (2024, 3, 9)),
        ("America/New_York", (2024, 11, 2)),
        ("Australia/Sydney", (2024, 4, 5)),
    ],
)
def test_clock_changes_are_recognised_without_a_zone(supply, zone, start, step_min, newest_first):
    times = local_times(zone, start, step_min, 48 * 60 // step_min)
    read = supply(power_file(times[::-1] if newest_first else times))
    assert read.edges_s[0] == unix(*start)
    assert np.diff(read.edges_s).tolist() == [step_min * 60] * len(times)


def test_a_repeated_hour_sorted_by_a_spreadsheet_keeps_both_passes(supply):
    times = sorted(local_times("Europe/Berlin", (2024, 10, 26), 15, 192))
    assert np.diff(supply(power_file(times)).edges_s).tolist() == [900] * 192


def test_a_year_of_months_gives_each_its_own_length(supply):
    read = supply("Month,Mean (W)\n" + "".join(f"2023-{month:02},1\n" for month in range(1, 13)))
    assert read.total_j == 365 * 86400


def test_readings_in_an_hour_that_the_zone_skips_are_refused(supply):
    text = power_file([f"2024-03-31 0{hour}:00" for hour in range(6)])
    with pytest.raises(InputError, match=r"line 4.*does not exist in Europe/Berlin.*--timezone \+01:00"):
        supply(text, timezone="europe/berlin")
    assert supply(text, timezone="+01:00").edges_s[0] == unix(2024, 3, 30, 23)


def test_two_values_for_one_time_are_refused(supply):
    with pytest.raises(InputError, match="line 4: the same time as line 3"):
        supply(power_file(["2024-06-13 10:00", "2024-06-13 11:00", "2024-06-13 11:00", "2024-06-13 12:00"]))


@pytest.mark.parametrize(
    ("bad", "cause"), [("2024-06-31 11:00", "not a date"), ("soon", "not a date"), ("", "has no time")]
)
@pytest.mark.parametrize("row", [1, 2])
def test_a_bad_time_names_its_line(supply, bad, cause, row):
    times = [f"2024-06-13 {hour}:00" for hour in range(10, 16)]
    times[row] = bad
    with pytest.raises(InputError, match=f"line {row + 2}.*{cause}"):
        supply(power_file(times))


def test_small_numbers_need_a_unit_of_time(supply):
    with pytest.raises(InputError, match="--time-unit"):
        supply(power_file([0, 15, 30]))
    assert supply(power_file([0, 15, 30]), time_unit="min").duration_s == 2700
