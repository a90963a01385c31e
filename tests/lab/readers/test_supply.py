import math
from datetime import UTC, datetime, timedelta
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thinkwatt.errors import InputError
from thinkwatt.lab.readers import read_supply

START = datetime(2024, 6, 13, tzinfo=UTC)
SUN = [round(900 * max(0, math.sin((hour - 5) / 15 * math.pi))) for hour in range(24)]


def series(name, values, minutes=None):
    minutes = minutes or [60 * index for index in range(len(values))]
    rows = (
        f"{START + timedelta(minutes=at):%FT%TZ},{value}\n" for at, value in zip(minutes, values, strict=True)
    )
    return f"time,{name}\n" + "".join(rows)


@pytest.mark.parametrize(
    ("name", "total_j"),
    [
        ("Power (W)", 6 * 3600),
        ("pv_kw", 6e3 * 3600),
        ("solar_mw", 6e6 * 3600),
        ("Power [mW]", 6e-3 * 3600),
        ("powerKw", 6e3 * 3600),
        ("Leistung in kW", 6e3 * 3600),
        ("Pac(W)", 6 * 3600),
        ("Yield / kWh", 6 * 3.6e6),
        ("energy_kWh", 6 * 3.6e6),
        ("energyKWh", 6 * 3.6e6),
        ("Roof 10 kW (Wh)", 6 * 3600),
        ("kilowatt-hours", 6 * 3.6e6),
        ("watt_hours", 6 * 3600),
        ("kilo watt hours", 6 * 3.6e6),
        ("energy_j", 6),
        ("Heat (MJ)", 6e6),
    ],
)
def test_the_unit_comes_from_the_name(supply, name, total_j):
    assert supply(series(name, [1, 3, 2, 0])).total_j == pytest.approx(total_j)


@pytest.mark.parametrize(
    "name", ["power", "Roof 10 kW", "Roof 10kW", "GHI (W/m2)", "ghi_w_m2", "kWh/kWp", "S (kVA)"]
)
def test_a_unit_is_never_guessed(supply, name):
    with pytest.raises(InputError, match="--unit"):
        supply(series(name, [1, 3, 2]))


def test_overriding_the_stated_unit_is_reported(supply):
    read = supply(series("Power (W)", [1, 3]), unit="kW")
    assert read.total_j == 4 * 3.6e6
    assert "the file says W" in read.report.assumptions[0]


@pytest.mark.parametrize(
    "names",
    [
        "Solar (W),Wind (W)",
        "Energy (Wh),Power (W)",
        "a,b",
        "Grid export (W),Load (W)",
        "Output,Aux (W)",
        "Grid (W),Fan (W)",
    ],
)
def test_two_likely_columns_are_refused(supply, names):
    with pytest.raises(InputError, match="--column"):
        supply(series(names, ["1,2", "3,4"]))


def test_columns_that_share_a_name_are_numbered(supply):
    text = series("DC (W),DC (W)", ["1,2", "3,4"])
    with pytest.raises(InputError, match=r"'DC \(W\) #1', 'DC \(W\) #2'"):
        supply(text, column="DC")
    assert supply(text, column="DC (W) #2").total_j == 6 * 3600


def test_devices_that_share_times_are_not_mixed(supply):
    text = series("device,W", ["east,1", "west,10", "east,2", "west,20"], [0, 0, 60, 60])
    with pytest.raises(InputError, match="--series with one of 'east', 'west'"):
        supply(text)
    assert supply(text, series="West").total_j == 30 * 3600


def test_devices_that_take_turns_are_not_mixed(supply):
    text = series("Inverter,W", ["east,1", "west,10"] * 4, [0, 1, 60, 61, 120, 121, 180, 181])
    with pytest.raises(InputError, match="--series"):
        supply(text)


def test_a_gap_is_an_interval_of_zero(supply):
    read = supply(series("W", [1, 2, 3, 4, 5], [0, 15, 30, 120, 135]))
    assert (read.edges_s - START.timestamp()).tolist() == [0, 900, 1800, 2700, 7200, 8100, 9000]
    assert read.energy_j.tolist() == [900, 1800, 2700, 0, 3600, 4500]
    assert read.report.repairs == ("counted a gap as no supply, 1.25 h in all (line 4)",)


def test_frequent_dropouts_are_gaps_too(supply):
    minutes = [5 * index for index in range(60) if index % 3 != 2]
    assert supply(series("W", [1] * 40, minutes)).total_j == 40 * 300


def test_rows_that_share_a_date_are_not_taken_for_repeats(supply):
    rows = "".join(f"2024-06-1{day},{period},2\n" for day in (3, 4) for period in range(1, 49))
    with pytest.raises(InputError, match="no time of day"):
        supply("Date,Period,Wind (MW)\n" + rows)


def test_a_change_of_resolution_is_no_gap(supply):
    minutes = [*range(0, 600, 60), *range(600, 1200, 15)]
    assert supply(series("W", [1] * len(minutes), minutes)).total_j == 1200 * 60


def test_uneven_readings_hold_until_the_next_but_not_overnight(supply):
    read = supply(series("W", [1, 1, 1, 1, 1, 0, 0], [0, 2, 9, 12, 31, 700, 705]))
    assert read.total_j == (31 + 60) * 60


def test_supply_shown_as_negative_needs_its_sign(supply):
    text = series("W", [-100, -200, 3])
    with pytest.raises(InputError, match="--sign negative"):
        supply(text)
    assert supply(text, sign="negative").total_j == 300 * 3600
    assert supply(text, sign="positive").total_j == 3 * 3600


def test_a_register_with_no_reading_is_not_energy(supply):
    assert supply(series("W", [100, 65535, 200, 2147483647])).total_j == 300 * 3600


@pytest.mark.parametrize(
    ("readings", "total_wh", "repair"),
    [
        ([5000, 5010, 5009, 5020, 5030], 30, "dip"),
        ([5000, 5010, 0, 5030, 5040], 40, "came back"),
        ([5000, 5010, 0, 0, 0, 0, 0, 0, 5050, 5060, 5070], 70, "came back"),
        ([5000, 0, 5010, 0, 5020, 0, 5030], 30, "came back"),
        ([5000, 5010, 3000, 5030, 5040, 5050], 50, "came back"),
        ([5000, 5010, 900_000, 5030, 5040, 5050], 50, "came back"),
        ([5000, 5010, 5600, 5030, 5040, 5050], 50, "came back"),
        ([5000, 5010, 5020, 4, 14, 24], 44, "reset"),
        ([5000, 5010, 5020, 2000, 2010, 2020], 40, "no supply explains"),
        ([0, 500_000, 500_010, 500_020, 500_030], 30, "no supply explains"),
        ([0, 500, 510, 520, 530], 30, "no supply explains"),
        ([5000, 5010, 5020, 5030, 0], 30, "reset"),
        ([5000, 5010, "", "unavailable", 5040], 40, "empty"),
    ],
)
def test_counter_faults_credit_no_phantom_energy(supply, readings, total_wh, repair):
    read = supply(series("Meter (Wh)", readings))
    assert read.report.kind == "counter"
    assert read.total_j / 3600 == pytest.approx(total_wh)
    assert repair in read.report.repairs[0]


def test_a_daily_counter_gives_each_day_in_full(supply):
    days = [[round(share * wh) for wh in SUN] for share in (1, 0.02, 0.5, 1)]
    read = supply(series("Wh", [total for day in days for total in accumulate(day)]))
    assert read.total_j / 3600 == pytest.approx(sum(map(sum, days)))


def test_a_daily_counter_logged_only_by_day_gives_each_day_in_full(supply):
    days = [[round(share * wh) for wh in SUN[6:20]] for share in (1, 0.01, 1, 0.5, 1)]
    minutes = [1440 * day + 60 * hour for day in range(5) for hour in range(6, 20)]
    read = supply(series("Wh", [total for day in days for total in accumulate(day)], minutes))
    assert read.total_j / 3600 == pytest.approx(sum(map(sum, days)) - days[0][0])


def test_energy_called_a_total_is_still_energy_when_it_falls(supply):
    assert supply(series("Total yield (Wh)", SUN * 2)).total_j == 2 * sum(SUN) * 3600


def test_a_short_climb_could_be_either_kind(supply):
    text = series("Wh", [100, 200, 300])
    with pytest.raises(InputError, match="--kind counter or --kind energy"):
        supply(text)
    assert supply(text, kind="counter").total_j == 200 * 3600
    assert supply(text, kind="energy").total_j == 600 * 3600


def test_half_a_year_of_growing_months_is_not_taken_for_a_counter(supply):
    with pytest.raises(InputError, match="--kind"):
        supply("Month,Yield (kWh)\n" + "".join(f"2024-0{month},{90 * month}\n" for month in range(1, 8)))


def test_parquet_keeps_its_zone_and_its_decimals(tmp_path):
    times = pa.array([START, START + timedelta(hours=1)], pa.timestamp("ns", "Europe/Berlin"))
    pq.write_table(pa.table({"at": times, "pv_kw": [1.234, 100]}), tmp_path / "pv.parquet")
    read = read_supply(tmp_path / "pv.parquet")
    assert (read.edges_s[0], read.total_j) == (START.timestamp(), pytest.approx(101.234 * 3.6e6))


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32 - 1),
    step_min=st.sampled_from([15, 30, 60]),
    kind=st.sampled_from(["power", "energy", "lifetime", "daily"]),
    dates=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d/%m/%Y;%H:%M:%S"]),
    marks=st.sampled_from([".,", ",.", ", ", ".'"]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    newest_first=st.booleans(),
    windy=st.booleans(),
)
def test_one_supply_gives_one_total_however_it_is_written(
    tmp_path_factory, seed, step_min, kind, dates, marks, encoding, newest_first, windy
):
    rng = np.random.default_rng(seed)
    shape = np.repeat([500] * 24 if windy else SUN, 60 // step_min)
    wh = np.round(shape * rng.uniform(0.5, 4, (3, len(shape))) * rng.uniform(0.1, 1, (3, 1)), 2)
    wh[0, 0] = 0
    written = {
        "power": wh * 60 / step_min,
        "energy": wh,
        "lifetime": 1_234_567 + wh.cumsum(),
        "daily": wh.cumsum(axis=1),
    }[kind]
    rows = [
        f"{START + timedelta(minutes=step_min * index):{dates}};"
        + f"{value:,.2f}".translate(str.maketrans(".,", marks))
        for index, value in enumerate(written.ravel())
    ]
    header = (
        "Anlage Süd\n\n" + ("Datum;Zeit" if ";" in dates else "Zeit") + (";W" if kind == "power" else ";Wh")
    )
    path = tmp_path_factory.mktemp("supply") / "export.csv"
    path.write_bytes("\r\n".join([header, *(rows[::-1] if newest_first else rows)]).encode(encoding))
    read = read_supply(path)
    assert read.total_j / 3600 == pytest.approx(wh.sum())
    assert (np.diff(read.edges_s) > 0).all()
    assert (read.energy_j >= 0).all()


@settings(max_examples=150)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 150), st.integers(0, 25), st.text('0129,;.-:/ "\n\teE#TZ{[W', max_size=4)),
        max_size=4,
    ),
    name=st.sampled_from(["W", "Meter (Wh)"]),
)
def test_a_damaged_file_is_read_soundly_or_refused(tmp_path_factory, edits, name):
    text = series(name, [1000, 1010.5, 1020, 1030, 1040])
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text)
    try:
        read = read_supply(path)
    except InputError as error:
        refusal = str(error)
    else:
        assert len(read.edges_s) == len(read.energy_j) + 1 > 1
        assert (np.diff(read.edges_s) > 0).all()
        assert (np.isfinite(read.energy_j) & (read.energy_j >= 0)).all()
        return
    assert "damaged.csv" in refusal
