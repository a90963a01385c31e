"""Columns, series and stacked blocks: choosing among them, and adding them."""

import pytest

from thinkwatt.errors import InputError


def hourly(header, rows, first=10):
    return f"time,{header}\n" + "".join(f"2024-06-13 {first + n}:00,{row}\n" for n, row in enumerate(rows))


def test_each_added_column_keeps_its_own_unit_and_kind(supply):
    text = hourly("East (kW),West meter (Wh)", ["1,5000", "2,5010", ",5030", "-1,5060"])
    read = supply(text, column=["East", "West meter"])
    assert (read.energy_j / 3600).tolist() == pytest.approx([1010, 2020, 30, 0])
    assert (read.report.unit, read.report.kind) == ("kW + Wh", "power + counter")
    assert "East (kW): counted an empty reading as no supply (line 4)" in read.report.repairs


def test_added_series_need_not_share_their_times(supply):
    rows = ["10:00,east,100", "10:30,west,10", "11:00,east,200", "11:30,west,20"]
    text = "time,sensor,W\n" + "".join(f"2024-06-13 {row}\n" for row in rows)
    read = supply(text, series=["east", "west"])
    assert (read.energy_j / 1800).tolist() == pytest.approx([100, 110, 210, 220, 20])
    assert supply(text, column=["west", "east"]).total_j == pytest.approx(330 * 3600)


def test_nothing_is_added_twice(supply):
    with pytest.raises(InputError, match="twice"):
        supply(hourly("East (W),West (W)", ["1,2", "3,4"]), column=["East", "east (w)"])


@pytest.mark.parametrize(("one", "other"), [("T1", "T2"), ("peak", "off-peak"), ("Tarif 1", "Tarif 2")])
def test_one_name_adds_the_registers_of_all_tariffs(supply, one, other):
    text = hourly(f"Export {one} (W),Export {other} (W),Import {one} (W)", ["1,0,9", "0,4,9"])
    assert supply(text, column="Export").total_j == 5 * 3600


@pytest.mark.parametrize("names", ["PV power (W),Grid power (W)", "PV power (W),PV peak power (W)"])
def test_one_name_does_not_add_what_differs_in_more_than_its_tariff(supply, names):
    with pytest.raises(InputError, match="could be any of"):
        supply(hourly(names, ["1,2", "3,4"]), column="power")


def test_stacked_blocks_for_the_same_hours_are_series(supply):
    text = "Meter,A\n\n" + hourly("x,W", ["0,1", "0,2"]) + "\nMeter,B\n\n" + hourly("x,W", ["0,10", "0,20"])
    with pytest.raises(InputError, match="--series with one of 'block 1', 'block 2'"):
        supply(text, column="W")
    assert supply(text, column="W", series="block 2").total_j == 30 * 3600
    assert supply(text, column="W", series=["block 1", "block 2"]).total_j == 33 * 3600


@pytest.mark.parametrize(("first", "rows", "total_wh"), [(12, [3, 4], 10), (10, [1, 2], 3)])
def test_blocks_that_follow_on_or_agree_are_one_series(supply, first, rows, total_wh):
    text = "Page 1\n" + hourly("W", [1, 2]) + "Page 2\n" + hourly("W", rows, first)
    assert supply(text).total_j == total_wh * 3600


def test_blocks_with_headers_of_their_own_give_columns_of_their_own(supply):
    text = hourly("Consumption (kW)", [1, 2]) + "\nRoof\n" + hourly("Generation (W)", [10, 20])
    assert supply(text).total_j == 30 * 3600
    assert supply(text, column="Consumption").total_j == 3000 * 3600


def test_joined_exports_may_swap_their_columns(supply):
    text = hourly("PV (W),Load (W)", ["1,70", "2,70"]) + hourly("Load (W),PV (W)", ["70,3", "70,4"], 12)
    assert supply(text).total_j == 10 * 3600


def test_blocks_whose_titles_give_different_units_are_refused(supply):
    text = "Unit: W\n" + hourly("pv", [1, 2]) + "Unit: kW\n" + hourly("pv", [3, 4], 12)
    with pytest.raises(InputError, match="--unit"):
        supply(text)


def nem12(*channels):
    text = "100,NEM12,202406140000,A,B\n"
    for suffix, unit, step, value in channels:
        text += f"200,NMI0000001,B1E1,1,{suffix},N1,M1,{unit},{step},\n"
        text += "300,20240613," + f"{value}," * (1440 // step) + "V,,,20240614000000,\n400,1,48,A,,\n"
    return text + "900\n"


def test_nem12_gives_the_channel_sent_to_the_grid_in_market_time(supply):
    text = nem12(("E1", "KWH", 30, 1), ("Q1", "kVArh", 30, 7), ("B1", "WH", 5, 2))
    read = supply(text)
    assert (read.total_j, read.duration_s) == (288 * 2 * 3600, 86400)
    assert read.edges_s[0] == 1718236800 - 10 * 3600
    assert supply(text, series="E1").total_j == 48 * 3.6e6


def test_nem12_with_two_such_channels_asks_which(supply):
    text = nem12(("B1", "Wh", 30, 1), ("B2", "Wh", 15, 1))
    with pytest.raises(InputError, match="--series"):
        supply(text)
    assert supply(text, series=["B1", "B2"]).total_j == pytest.approx((48 + 96) * 3600)


@pytest.mark.parametrize("values", ["1,", "1,1,1,"])
def test_a_nem12_day_of_the_wrong_length_is_refused(supply, values):
    with pytest.raises(InputError, match=r"line 3.*NEM12"):
        supply(nem12(("B1", "Wh", 30, 1)).replace("20240613,1,1,", "20240613," + values))
