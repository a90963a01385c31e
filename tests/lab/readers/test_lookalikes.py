"""Cells and rows that look like something else: another's unit, a phase, a total, a header."""

import pytest

from thinkwatt.errors import InputError
from thinkwatt.lab.readers import UnitNotStated

READINGS = dict(zip(range(8, 14), (3, 7, 12, 9, 5, 2), strict=True))
TOTAL_J = 38 * 3.6e6


def rows(form="{at};{value}", day=18):
    lines = (form.format(at=f"2025-03-{day} {hour:02}:00", value=value) for hour, value in READINGS.items())
    return "\n".join(lines) + "\n"


def test_a_column_of_units_does_not_override_a_columns_own(supply):
    text = "time;pv_w;capacity;unit\n" + rows("{at};{value}000;15;kW")
    with pytest.raises(InputError, match="'pv_w' is in W, unlike the column of units; pass --unit"):
        supply(text, column="pv_w")
    assert supply(text, column="pv_w", unit="W").total_j == TOTAL_J


@pytest.mark.parametrize("title", ["Potencia instalada (kW)", "Batteriespeicher (kWh)", "Anschluss (kW)"])
def test_a_title_that_is_not_about_the_readings_gives_no_unit(supply, title):
    with pytest.raises(UnitNotStated):
        supply(f"{title}\n15\n\nZeit;PV\n" + rows())


@pytest.mark.parametrize(
    ("name", "unit"),
    [(name, "kW") for name in ("Power kW (W)", "Power (W) [kW]", "kW phase W", "power_kw_W", "P (V) kW")]
    + [(name, "W") for name in ("Roof 10 kW (W)", "Roof 10kW (W)", "kWh meter power (W)")],
)
def test_the_phases_v_and_w_are_not_units(supply, name, unit):
    assert supply(f"Time;{name}\n" + rows()).report.unit == unit


@pytest.mark.parametrize("total", ["2025-03-18 14:00;38", "2025-03-18 14:00;38,1", "2025-03-18;38"])
def test_a_short_files_dated_total_is_left_out(supply, total):
    assert supply(f"Fecha;Energía (kWh)\n{rows()}{total}\n").total_j == TOTAL_J


def test_one_columns_total_is_a_total_in_the_others(supply):
    text = "Time;A (kWh);B (kWh)\n" + rows("{at};0;{value}").replace(";0;12", ";4;12")
    read = supply(f"{text}2025-03-18 14:00;4;38\n", column=["A", "B"], kind="energy")
    assert read.total_j == pytest.approx(42 * 3.6e6)


@pytest.mark.parametrize("form", ["{rows}{date};38\n", "{date};38\n{rows}", "{rows}{date} 23:59;38\n"])
def test_each_days_subtotal_and_their_total_are_left_out(supply, form):
    days = "".join(form.format(rows=rows(day=day), date=f"2025-03-{day}") for day in (18, 19, 20))
    assert supply(f"Time;kWh\n{days}2025-03-21;114\n").total_j == 3 * TOTAL_J


def test_a_steep_climb_is_no_total(supply):
    text = "Time;kW\n" + "".join(f"2025-03-18 {hour:02}:00;{2**hour}\n" for hour in range(9))
    assert supply(text).total_j == 511 * 3.6e6


@pytest.mark.parametrize("offset", ["+09:00", "GMT+9"])
def test_a_column_of_offsets_is_known_by_its_cells(supply, offset):
    read = supply("Aika;Vyöhyke;kW\n" + rows(f"{{at}};{offset};{{value}}"))
    assert read.edges_s[0] == 1742252400  # 23:00 UTC on the 17th


def test_inverters_known_only_by_number_can_be_added(supply):
    text = "Ora;Inverter;Potenza (kW)\n" + rows("{at};1;{value}\n{at};2;{value}0")
    assert supply(text, series=["1", "2"]).total_j == pytest.approx(11 * TOTAL_J)


def test_a_full_row_of_units_is_not_the_header(supply):
    assert supply("Time;PV;Load\ndate;kW;W\n" + rows("{at};{value};400")).total_j == TOTAL_J


def test_a_last_row_torn_by_a_power_cut_is_lost(supply):
    read = supply("Zeit;W\n" + rows("{at};{value}000")[:-3] + "\0" * 512)
    assert read.total_j == 36 * 3.6e6
    assert "NUL" in read.report.repairs[0]


def test_one_repeated_second_is_allowed_in_a_short_file(supply):
    text = "t,kW\n" + "".join(f"2025-03-18 10:00:{s}0,36\n" for s in range(6)) + "2025-03-18 10:00:50,35\n"
    assert supply(text).total_j == 60 * 36e3


def test_a_nem12_day_without_a_date_is_refused(supply):
    days = "".join(f"300,{date},{'1,' * 48}A,,,\n" for date in ("20250318", ""))
    with pytest.raises(InputError, match="line 3: this NEM12 record is incomplete"):
        supply(f"200,6102000001,B1,B1,B1,N1,77,KWH,30,\n{days}")
