import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from tests.support.core import T0, site_file
from tests.support.servers import pinned
from thinkwatt.errors import InputError
from thinkwatt.lab.optimum import weighted_bound
from thinkwatt.lab.plant import example
from thinkwatt.lab.plant.comparison import compare_on_plant
from thinkwatt.lab.signal_file import read_signal
from thinkwatt.lab.signal_series import SignalSeries
from thinkwatt.lab.workload import Deferrable, Timeline, Workload, no_supply, with_tariff

HOUR, DAY = 3600, 86_400
MIDNIGHT = 1_780_272_000  # 2026-06-01
MODEL = '[[models]]\nname = "m"\nseconds_per_token = 0.01\njoules_per_token = 3.6\n'


def written(tmp_path, text):
    (path := tmp_path / "signal.csv").write_text(text)
    return path


def workload(values, **changes):
    signal = SignalSeries("test", "price", T0 + HOUR * np.arange(len(values) + 1), np.array(values), "tariff")
    supply = no_supply(T0, T0 + HOUR * len(values))
    plain = Workload(rate_per_s=0.01, tasks=(pinned(),), supply=supply, supply_factor=None, signal=signal)
    return replace(plain, **changes)


@pytest.mark.parametrize(
    ("heading", "signal", "value", "currency"),
    [
        ("eur_per_mwh", "price", 0.05, "EUR"),
        ("Price (p/kWh)", "price", 0.5, "GBP"),
        ("price_eurocent_per_kwh", "price", 0.5, "EUR"),
        ("Price (öre/kWh)", "price", 0.5, None),
        ("price_usd_per_kwh", "price", 50, "USD"),
        ("Carbon Intensity gCO₂eq/kWh (direct)", "carbon", 50, None),
        ("moer_lbs_per_mwh", "carbon", 22.6796185, None),
    ],
)
def test_the_heading_gives_the_signal_and_its_unit(tmp_path, heading, signal, value, currency):
    series, _ = read_signal(
        written(tmp_path, f"time,{heading}\n2026-06-01T00:00Z,50\n2026-06-01T01:00Z,50\n")
    )
    assert (series.signal, series.currency) == (signal, currency)
    assert series.values == pytest.approx([value] * 2)
    assert (series.edges_s - MIDNIGHT).tolist() == [0, HOUR, 2 * HOUR]


@pytest.mark.parametrize(
    ("heading", "rows", "words"),
    [
        ("price", ["00:00Z,1", "01:00Z,2"], "pass --signal-unit"),
        ("carbon_g_per_kwh", ["00:00Z,1", "01:00Z,-2"], "line 3.*cannot be negative"),
        ("eur_per_mwh", ["00:00Z,low", "01:00Z,high"], "needs a column of plain numbers"),
        ("eur_per_mwh", ['00:00Z,"1,010"', '01:00Z,"1,020"'], "pass --signal-decimal point"),
        ("eur_per_mwh,forecast,price_forecast", ["00:00Z,1,2,3", "01:00Z,1,2,3"], "may be the forecast"),
        ("eur_per_mwh,zone", ["00:00Z,1,a", "00:00Z,2,b"], "--signal-where"),
        ("eur_per_mwh,carbon_g_per_kwh", ["00:00Z,1,3", "01:00Z,2,4"], "pass --signal-column"),
    ],
)
def test_a_file_that_is_open_to_doubt_is_refused(tmp_path, heading, rows, words):
    with pytest.raises(InputError, match=words):
        read_signal(written(tmp_path, "\n".join([f"time,{heading}", *(f"2026-06-01T{row}" for row in rows)])))


@pytest.mark.parametrize(
    ("other", "forecast"),
    [
        ("forecast", 40),
        ("Forecast (g/kWh)", 40),
        ("co2_forecast_kg_per_kwh", 40_000),
        ("solar_forecast_mw", None),
        ("price_forecast", None),
        ("Low Carbon Percentage", None),
    ],
)
def test_only_a_forecast_of_the_signal_itself_is_taken_for_one(tmp_path, other, forecast):
    text = f"time,carbon_g_per_kwh,{other}\n2026-06-01T00:00Z,50,40\n2026-06-01T01:00Z,50,40\n"
    series, _ = read_signal(written(tmp_path, text))
    assert series.values[0] == 50
    assert (None if series.forecasts is None else series.forecasts[0]) == forecast


def test_nothing_is_heard_before_it_was_issued():
    edges_s = MIDNIGHT + 12.0 * HOUR * np.arange(5)
    series = SignalSeries("test", "carbon", edges_s, np.arange(4.0), "forecast", np.arange(10.0, 14))

    def heard(series):
        news = series.news(MIDNIGHT, MIDNIGHT + 2 * DAY)
        return {(each.at - MIDNIGHT) / HOUR: [point.value for point in each.event.points] for each in news}

    assert heard(series) == {0: [10, 11], 12: [0], 24: [12, 13, 1], 36: [2], 48: [3]}
    assert heard(replace(series, known="day-ahead", forecasts=None)) == {0: [0, 1], 12: [2, 3]}


@pytest.mark.parametrize("last", [0.1, -0.1])
def test_the_bound_buys_each_task_once_in_the_cheapest_hour(last):
    file = site_file(MODEL)
    timeline = Timeline(file, workload([0.5, 0.3, last], deferrable=(Deferrable(1.0, DAY),)))
    kwh = len(list(timeline.submissions())) / 1000
    assert weighted_bound(file, timeline, most_cells=36) == pytest.approx(kwh * last)
    # With room for two thirds in the last hour, the rest goes to the one before.
    capped = weighted_bound(file, timeline, kwh * 1000 * 2 / 3, most_cells=36)
    assert capped == pytest.approx(kwh * (last * 2 / 3 + 0.3 / 3))


def test_the_site_files_tariff_is_the_signal_when_there_is_no_other():
    tariff = '[[signals]]\nsignal = "price"\ntimezone = "UTC"\ntariff = [{value = 0.3}]\n'
    file = site_file(f'[site]\nminimize = "cost"\n{MODEL}{tariff}')
    assert with_tariff(file, Timeline(file, workload([1.0], signal=None))).signal.values.tolist() == [0.3]


def test_a_plant_pays_less_by_the_signal_and_no_less_than_its_bound():
    file = example.example_site(minimize="cost", battery_capacity_j=0, slot_s=10, release_interval_s=60)
    tasks = {"tasks": (example.TASK,), "rate_per_s": 0.05, "deferrable": (Deferrable(1.0, DAY),)}
    timeline = Timeline(file, workload([0.5, 0.01, 0.5], **tasks))
    comparison = compare_on_plant(example.example_plant(), file, timeline)
    deferred, ours = comparison.results["deferred"], comparison.results["by signal"]
    assert comparison.weighted_bounds["by signal"] <= ours.weighted < 0.9 * deferred.weighted
    assert ours.late == 0


def test_simulate_takes_a_signal_file(tmp_path):
    rows = (f"2026-06-01T0{hour}:00Z,{value}" for hour, value in enumerate((400, 400, 100, 400)))
    path = written(tmp_path, "\n".join(["time,eur_per_mwh", *rows]))
    flags = ["--signal", path, "--rate", "0.02", "--defer", "100%=24h", "--json"]
    flags += ["--policy", "surplus", "--policy", "myopic"]
    found = json.loads(subprocess.check_output([sys.executable, "-m", "thinkwatt", "simulate", *flags]))
    cost = {name: each["weighted"] for name, each in found["policies"].items()}
    assert found["weighted_bound"] <= cost["surplus"] <= 1.05 * found["weighted_bound"]
    assert cost["surplus"] < 0.6 * min(cost["myopic"], cost["surplus for energy"])
