"""Whole files: the public data, and made-up readings in the layouts that vendors use."""

import pytest

from tests.support.parts import data_file
from thinkwatt.lab.readers import read_supply


@pytest.mark.parametrize(
    ("name", "flags", "total_wh", "within_wh"),
    [
        ("supply/serf_east_15min_ac_power.csv", {"unit": "W"}, 2_941_908, 0.5),
        ("supply/smard_luxembourg_2024_15min.csv", {"column": "Wind Onshore"}, 473_579.25e6, 1),
        ("exports/sma_webui_5min.csv", {"column": "Metering.TotWhOut"}, 600_502, 0.01),
        ("exports/sma_webui_5min.csv", {"column": "GridMs.TotW (Avg)"}, 600_502, 1),
        ("exports/enphase_hourly.csv", {}, 2_000_524, 0.01),
        ("exports/home_assistant_history.csv", {"unit": "kWh"}, 8_913_052 - 8_677_181, 0.01),
    ],
)
def test_public_files_give_their_stated_totals(name, flags, total_wh, within_wh):
    assert read_supply(data_file(name), **flags).total_j / 3600 == pytest.approx(total_wh, abs=within_wh)


LAYOUTS = {
    "unit row and date pattern": (
        "Datum und Uhrzeit;Energie | Symo 5.0;Spannung L1 | Symo 5.0\n[dd.MM.yyyy HH:mm];[Wh];[V]\n"
        "01.06.2024 10:00;100,5;230\n01.06.2024 10:05;120;231\n01.06.2024 10:10;79,5;229\n",
        {},
        300,
    ),
    "quoted thousands and a total": (
        'Date/Time,Energy Produced (Wh)\n06/13/2024,"12,345"\n06/14/2024,987\n06/15/2024,"10,000"\n'
        'Total,"23,332"\n',
        {},
        23_332,
    ),
    "total with no label": (
        "Time,Energy (Wh)\n2024-06-01 10:00,5\n2024-06-01 11:00,9\n2024-06-01 12:00,6\n,20\n",
        {},
        20,
    ),
    "total above the rows": (
        "Time,Energy (Wh)\nTotal,20\n2024-06-01 10:00,5\n2024-06-01 11:00,9\n2024-06-01 12:00,6\n",
        {},
        20,
    ),
    "total in a text column": (
        "Plant,Time,Energy (Wh)\nRoof,2024-06-01 10:00,5\nRoof,2024-06-01 11:00,9\nRoof,2024-06-01 12:00,6\n"
        "Roof,Total,20\n",
        {},
        20,
    ),
    "one supply among loads": (
        "Date time,Home (kW),Solar (kW),Powerwall (kW),Grid (kW),Energy Remaining (%)\n"
        "2024-06-01T10:00:00-07:00,1,6,-2,-3,50\n2024-06-01T10:05:00-07:00,1,3,-2,0,51\n",
        {},
        750,
    ),
    "zone under the header": (
        "timestamp,Solar Yield (delta),Grid to battery\nEurope/Amsterdam (+02:00),kWh,kWh\n"
        "2024-06-01 09:00:00,,0.1\n2024-06-01 10:00:00,0.42,\n2024-06-01 11:00:00,0.08,\n",
        {},
        500,
    ),
    "three header rows": (
        "timestamp,Solar Charger [256],Solar Charger [256],Solar Charger [256]\n"
        "Europe/Amsterdam (+02:00),Voltage,PV power,Charge state\n,V,W,\n"
        "2024-06-01 10:30:00,13.2,200,Bulk\n2024-06-01 10:00:00,13.1,100,Bulk\n",
        {"column": "PV power"},
        150,
    ),
    "unit inside the name": (
        "Date/time UTC,Active energy Wh (1),Returned energy Wh (1),Min V,Max V\n"
        "2024-06-01 10:00,2.10,30.00,232.0,233.5\n2024-06-01 10:10,0.00,20.00,232.0,233.5\n"
        "2024-06-01 10:20,0.00,25.00,232.0,233.5\n2024-06-01 10:3",
        {"column": "returned energy"},
        75,
    ),
    "title, summer-time suffix and dashes": (
        "Plant report,,\nStatistical Period,PV Yield (kWh),Specific Energy (kWh/kWp)\n"
        "2024-06-01 10:00:00 DST,1.5,0.2\n2024-06-01 11:00:00 DST,--,--\n2024-06-01 12:00:00 DST,0.5,0.1\n",
        {},
        2000,
    ),
    "legend below the table": (
        "Latitude (decimal degrees):\t45.000\nLongitude (decimal degrees):\t8.000\nElevation (m):\t250\n"
        "Radiation database:\tPVGIS-SARAH2\n\n\nSlope: 30 deg.\n"
        "Nominal power of the PV system (c-Si) (kWp):\t1.0\ntime,P,G(i),H_sun,T2m,WS10m,Int\n"
        "20200601:0910,500.5,600.1,50.0,20.1,2.0,0.0\n20200601:1010,699.5,800.0,60.0,21.0,2.0,0.0\n\n"
        "P: PV system power (W)\nG(i): Global irradiance on the inclined plane (plane of the array) (W/m2)\n"
        "H_sun: Sun height (degree)\nT2m: 2-m air temperature (degree Celsius)\n\n"
        "PVGIS (c) European Union, 2001-2024\n",
        {},
        1200,
    ),
    "month, day and hour under padded settings": (
        "PVWatts: Hourly PV Performance Data,,,,,\nRequested Location:,denver,,,,\nLat (deg N):,39.73,,,,\n"
        "DC System Size (kW):,4,,,,\nArray Tilt (deg):,20,,,,\n,,,,,\n"
        "Month,Day,Hour,Beam Irradiance (W/m^2),DC Array Output (W),AC System Output (W)\n"
        "1,1,10,500,1100.123,1000.125\n1,1,11,600,2100.5,1999.875\nTotals, , ,1100,3200.623,3000\n",
        {},
        3000,
    ),
    "ranges with an empty skipped hour": (
        '"Area","MTU","Solar  - Actual Aggregated [MW]","Wind Onshore  - Actual Aggregated [MW]"\n'
        '"BZN|DE-LU","31.03.2024 01:00 - 31.03.2024 02:00 (CET/CEST)","0","10"\n'
        '"BZN|DE-LU","31.03.2024 02:00 - 31.03.2024 03:00 (CET/CEST)","",""\n'
        '"BZN|DE-LU","31.03.2024 03:00 - 31.03.2024 04:00 (CET/CEST)","n/e","20"\n',
        {"column": "Wind Onshore"},
        30e6,
    ),
    "production types in rows": (
        '"MTU (UTC)","Area","Production Type","Generation (MW)"\n'
        + "".join(
            f'"13/06/2024 {hour}:00:00 - 13/06/2024 {hour + 1}:00:00","BZN|FR","{kind}","{power}"\n'
            for kind, power in (("Solar", "7.50"), ("Wind Onshore", "1.00"), ("Nuclear", "90.00"))
            for hour in (10, 11)
        ),
        {"column": "Solar"},
        15e6,
    ),
    "start and end columns": (
        "Start date;End date;Photovoltaics [MWh] Original resolutions\n"
        "Jun 1, 2024 11:45 AM;Jun 1, 2024 12:00 PM;1,200.50\n"
        "Jun 1, 2024 12:00 PM;Jun 1, 2024 12:15 PM;799.50\n",
        {"column": "photovoltaics"},
        2e9,
    ),
    "units in cells": (
        'sep=,\n"Time","PV"\n2024-06-01 10:00:00,950 W\n'
        "2024-06-01 11:00:00,1.25 kW\n2024-06-01 12:00:00,0 W\n",
        {},
        2200,
    ),
    "annotated time-series dump": (
        "#group,false,false,true,true,false,false,true,true\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
        "#default,mean,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement\n"
        + "".join(
            f",,{table},2024-06-01T00:00:00Z,2024-06-02T00:00:00Z,2024-06-01T{hour}:00:00Z,{value},{field},pv\n"
            for table, field, value in ((0, "power_w", 400), (1, "volts", 230))
            for hour in (10, 11, 12)
        ),
        {"series": "power_w"},
        1200,
    ),
    "several sensors, one unavailable for a while": (
        "entity_id,state,last_changed\nsensor.door,on,2024-06-01T10:00:00.000Z\n"
        "sensor.door,off,2024-06-01T10:20:00.000Z\nsensor.door,on,2024-06-01T10:21:00.000Z\n"
        "sensor.pv_power,600,2024-06-01T10:00:00.000Z\nsensor.pv_power,1200,2024-06-01T10:10:00.000Z\n"
        "sensor.pv_power,unavailable,2024-06-01T10:40:00.000Z\nsensor.pv_power,60,2024-06-01T10:50:00.000Z\n"
        "sensor.pv_power,0,2024-06-01T10:51:00.000Z\n",
        {"column": "sensor.pv_power", "unit": "W"},
        701,
    ),
    "a sensor that holds its value for hours": (
        "entity_id,state,last_changed\nsensor.hydro,500,2024-06-01T10:00:00.000Z\n"
        "sensor.hydro,600,2024-06-01T10:06:00.000Z\nsensor.hydro,0,2024-06-01T13:06:00.000Z\n",
        {"unit": "W"},
        1850,
    ),
    "unit in a column": (
        "Date;From;To;Volume;Unit\n13-06-2024;10:00;10:15;0,25;kWh\n13-06-2024;10:15;10:30;0,1;kWh\n",
        {},
        350,
    ),
    "hours ending at 24": (
        "Date,Hour Ending,Wind (MWh)\n2024-06-01,23,3\n2024-06-01,24,1\n2024-06-02,1,2\n",
        {},
        6e6,
    ),
    "date on a day's first row only": (
        "Date,Time,kW\n2024-06-01,22:00,1\n,23:00,2\n2024-06-02,00:00,3\n,01:00,4\n",
        {},
        10_000,
    ),
    "no header": ("1717236000,100\n1717239600,200\n", {"unit": "W"}, 300),
    "seconds from the start": ("time_s,energy_j\n0,3600\n1,7200\n2,3600\n", {}, 4),
    "row numbers first": (",time,power_w\n0,2024-06-01 10:00,100\n1,2024-06-01 11:00,200\n", {}, 300),
    "serial number for a name": (
        "Time,2001234567\n2024-06-01 10:00,100\n2024-06-01 11:00,200\n",
        {"column": "2001234567", "unit": "W"},
        300,
    ),
    "units in a comment": (
        '# Solar PV (Point API)\n# {"units": {"time": "UTC", "electricity": "kW"}, "params": {"lat": 45}}\n'
        "time,local_time,electricity\n2019-06-01 10:00,2019-06-01 12:00,0.712\n"
        "2019-06-01 11:00,2019-06-01 13:00,0.288\n",
        {},
        1000,
    ),
    "joined exports that overlap": (
        "Time,Power (W)\n2024-06-01 10:00,100\n2024-06-01 11:00,200\n"
        "Time,Power (W)\n2024-06-01 11:00,200\n2024-06-01 12:00,300\n",
        {},
        600,
    ),
    "an API's reply": (
        '{"energy": {"timeUnit": "HOUR", "unit": "Wh", "values": ['
        '{"date": "2024-06-01 09:00:00", "value": null},'
        '{"date": "2024-06-01 10:00:00", "value": 1.234}, {"date": "2024-06-01 11:00:00", "value": 0.766}]}}',
        {},
        2,
    ),
    "names between serial numbers and sampling methods": (
        "CSV-Export;Version: 1.01;Separator: Semicolon\n\n;SN: 21;SN: 21\n;2100123456;2100123456\n"
        ";Total yield;Power\n;Counter;Analog\ndd.MM.yyyy HH:mm:ss;kWh;kW\n"
        "01.06.2024 10:00:00;5000,000;1,200\n01.06.2024 10:05:00;5000,100;1,200\n"
        "01.06.2024 10:10:00;5000,250;1,800\n",
        {"column": "Total yield"},
        250,
    ),
    "a label filled down through the unit row": (
        "Time,PV,Site\nhh:mm,[W],roof\n2024-06-01 10:00,1,roof\n2024-06-01 11:00,2,roof\n",
        {},
        3,
    ),
    "dots between thousands": (
        "Datum;Ertrag (Wh)\n13.06.2024;987\n14.06.2024;1.098\n15.06.2024;415\n",
        {},
        2500,
    ),
    "whole rows in quotes": ('"time,W"\n"2024-06-01 10:00,1"\n"2024-06-01 11:00,2"\n', {}, 3),
    "spaces between cells": ("time   W\n2024-06-01T10:00  1\n2024-06-01T11:00 20\n", {}, 21),
    "unit in the title": (
        "Production in kWh\n\ntime,value\n2024-06-01 10:00,2\n2024-06-01 11:00,1\n",
        {},
        3000,
    ),
    "a row for each sensor": (
        "entity_id,type,unit,2024-06-01T10:00:00Z,2024-06-01T11:00:00Z,2024-06-01T12:00:00Z\n"
        "sensor.pv,solar_production,kWh,1,3,2\nsensor.grid,grid_consumption,kWh,5,4,5\n",
        {"column": "sensor.pv"},
        6000,
    ),
    "a column for each time of day": (
        "Date,"
        + ",".join(f"{hour:02}:00" for hour in range(24))
        + ",Total\n"
        + "".join(f"2024-06-0{day}," + "0," * 10 + "1,3,2," + "0," * 11 + "6\n" for day in (1, 2)),
        {"unit": "kWh"},
        12_000,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_total_worked_by_hand(supply, layout):
    text, flags, total_wh = LAYOUTS[layout]
    assert supply(text, **flags).total_j / 3600 == pytest.approx(total_wh)
