import io
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from thinkwatt.errors import InputError
from thinkwatt.lab.readers import decoding

START = datetime.fromisoformat("2024-06-13 23:00")
HOURS = [["Time", "PV (kW)"], [START, 1.234], [START + timedelta(hours=1), 100]]


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        HOURS,
        [[], [None, "Plant report"], [], *([None, *row] for row in HOURS), [None, "Total", 101.234]],
        [["Date", "Time", "kW"], [date(2024, 6, 13), time(23), 1.234], [date(2024, 6, 14), time(0), 100]],
        [
            ["Date", "Time", "kW"],
            *([date(2024, 6, 13), timedelta(hours=h), w] for h, w in ((23, 1.234), (24, 100))),
        ],
        [["Zeit", "PV\n(kW)"], ["13.06.2024 23:00", "1,2340"], ["14.06.2024 00:00", "100"]],
    ],
)
def test_sheets_of_one_supply_agree(supply, rows):
    read = supply(workbook(Data=rows), stamps="start")
    assert read.edges_s.tolist() == [1718319600, 1718323200, 1718326800]
    assert read.total_j == pytest.approx(101.234 * 3.6e6)


def test_a_bad_cell_names_its_row_in_the_sheet(supply):
    with pytest.raises(InputError, match="row 6: 'oops'"):
        supply(workbook(Data=[[], [], *HOURS, [START + timedelta(hours=2), "oops"]]))


def test_a_cover_sheet_is_passed_over_and_reported(supply):
    read = supply(workbook(Cover=[["Plant", "Roof"]], Data=HOURS))
    assert read.report.format == "workbook, sheet 'Data'"
    assert "--sheet" in read.report.assumptions[0]


def test_sheets_of_like_length_need_a_choice(supply):
    data = workbook(East=HOURS, West=[[at, "W" if at == "Time" else 1] for at, _ in HOURS])
    for sheet in (None, "North"):
        with pytest.raises(InputError, match=r"--sheet with one of .*'East', 'West'"):
            supply(data, sheet=sheet)
    assert supply(data, sheet="west").total_j == 7200


def test_other_archives_and_empty_workbooks_name_the_cause(supply):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("pv.csv", "time,W\n")
    with pytest.raises(InputError, match="unpack it"):
        supply(data.getvalue())
    with pytest.raises(InputError, match="is empty"):
        supply(workbook())


def test_a_workbook_is_measured_unpacked(supply, monkeypatch):
    data = workbook(Data=HOURS * 500)
    monkeypatch.setattr(decoding, "MAX_BYTES", 2 * len(data))
    with pytest.raises(InputError, match=r"holds over .* bytes"):
        supply(data)
