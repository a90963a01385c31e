"""Metadata and damage that must not change a total."""

import json

import pytest

from thinkwatt.errors import InputError
from thinkwatt.lab.readers import UnitNotStated

ROWS = "2024-06-13 10:00,1\n2024-06-13 11:00,2\n"
RECORDS = [{"time": "2024-06-13 10:00", "P": 1}, {"time": "2024-06-13 11:00", "P": 2}]


@pytest.mark.parametrize(
    "about",
    [
        {"unit": "W"},
        {"meta": {"unit": "W"}},
        {"units": {"Q": "kW", "P": "W"}},
        {"battery": {"unit": "kWh"}, "fields": {"P": {"unit": "W"}}},
    ],
)
def test_json_gives_a_field_its_own_unit(supply, about):
    assert supply(json.dumps(about | {"data": RECORDS})).total_j == 3 * 3600


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"battery": {"unit": "kWh"}, "data": RECORDS}),
        json.dumps({"capacity_unit": "kW", "data": RECORDS}),
        "Nominal power (kW)\n\ntime,P\n" + ROWS,
        "time,P,Q\n" + ROWS.replace("\n", ",5\n") + "\nQ: heat (kW)\n",
    ],
)
def test_the_unit_of_something_else_is_not_taken(supply, text):
    with pytest.raises(UnitNotStated):
        supply(text, column="P")


@pytest.mark.parametrize("name", ["Power W (A)", "Active power [A] in watts", "Wh (A)"])
def test_a_phase_is_no_unit(supply, name):
    assert supply(f"time,{name}\n2024-06-13 10:00,2\n2024-06-13 11:00,1\n").total_j == 10_800


def test_amperes_are_still_refused(supply):
    with pytest.raises(InputError, match="is in A"):
        supply("time,Power supply current (A)\n" + ROWS)


@pytest.mark.parametrize(
    ("header", "summer", "winter"),
    [
        ("", " CEST+0200", " CET+0100"),
        ("", " XDT +02:00", " XST +01:00"),
        (",UTC offset", ",+02:00", ",+01:00"),
    ],
)
def test_each_row_keeps_its_own_offset(supply, header, summer, winter):
    read = supply(f"time{header},W\n2023-10-29 02:00{summer},1\n2023-10-29 02:00{winter},2\n")
    assert read.edges_s.tolist() == [1698537600, 1698541200, 1698544800]


@pytest.mark.parametrize("gap", ["", "\n"])
def test_a_wide_title_is_not_the_header(supply, gap):
    text = f"plant,Roof,report time,daily\n{gap}time,PV (W),Load (W),\n" + ROWS.replace("\n", ",7,\n")
    assert supply(text).total_j == 3 * 3600


@pytest.mark.parametrize("total", ["2024-06-01", "2024-06-12", "2024-06-13"])
@pytest.mark.parametrize("first", [True, False])
def test_a_dated_total_is_left_out(supply, total, first):
    rows = [f"2024-06-{day:02},{3 + day % 2}\n" for day in range(1, 13)]
    rows.insert(0 if first else 12, f"{total},42\n")
    read = supply("date,Wh\n" + "".join(rows))
    assert (read.total_j, read.duration_s) == (42 * 3600, 12 * 86400)


def test_a_row_that_spans_the_others_is_their_total(supply):
    spans = [(10, 11, 5), (11, 12, 3), (10, 12, 8)]
    text = "from,to,Wh\n" + "".join(f"2024-06-13 {a}:00,2024-06-13 {b}:00,{wh}\n" for a, b, wh in spans)
    assert supply(text).total_j == 8 * 3600


def test_a_repeated_second_is_reported_by_its_record(supply):
    records = [{"time": f"2024-06-13 10:00:{n - (n > 9):02}", "W": n} for n in range(40)]
    read = supply(json.dumps(records))
    assert read.total_j == sum(range(40)) - 10
    assert read.report.repairs == ("kept the first of two different readings for one time (record 11)",)


@pytest.mark.parametrize("torn", ["{}", "2024-06-13 12:00,5{}", "2024-06-13 12:00,5{}9\n", "{}:00,9\n"])
def test_a_power_cut_loses_only_the_row_that_it_tore(supply, torn):
    read = supply("time,W\n" + ROWS + torn.format("\0" * 4096) + "2024-06-13 13:00,3\n2024-06-13 14:00,4\n")
    assert read.total_j == 10 * 3600
    assert "NUL bytes" in read.report.repairs[0]
