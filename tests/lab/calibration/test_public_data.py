import numpy as np
import pytest

from benchmarks import calibration, calibration_catalogs
from benchmarks.calibration_common import read_rows
from tests.support.parts import ROOT, data_file
from thinkwatt.config.load import load_site_file
from thinkwatt.lab.calibration.calibrate import calibrate
from thinkwatt.lab.readers import read_table
from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task

CATALOGS = ROOT / "deploy" / "catalogs"


def test_promises_hold_on_held_out_qwen3_runs():
    data_file("outcomes/qwen3_traces.csv")
    traces = calibration.Traces(read_rows("outcomes/qwen3_traces.csv"))
    scores = calibration.calibrated(traces, np.arange(128), calibration.ELEVEN)
    assert [score.holds() for score in scores] == [[True] * 4] * 3, scores


def test_jetson_costs_are_predicted_within_a_tenth():
    costs = calibrate("", "site", None, read_table(data_file("energy/edgereasoning_r1_distill.csv"))).costs
    errors = [fit.error() for fits in costs.values() for fit in fits.values()]
    assert len(errors) == 6
    assert max(errors) < 0.1


def test_the_starter_catalogs_are_what_the_data_gives():
    data_file("energy/mlenergy_v3.csv")
    committed = {path.name: path.read_text(encoding="utf-8") for path in CATALOGS.glob("*.toml")}
    assert calibration_catalogs.catalogs()[0] == committed


@pytest.mark.parametrize("name", ["jetson-orin.toml", "h100.toml", "b200.toml"])
def test_a_starter_catalog_routes_and_marks_every_figure(name):
    router = Router(load_site_file(CATALOGS / name, {}).catalog())
    assert router.choose(Task(Theta(1.9, 50), 3600, 0.1)).success_probability >= 0.9
    for line in (CATALOGS / name).read_text(encoding="utf-8").splitlines():
        if " = " in line and not line.startswith(("name", "model", "version", "#")):
            assert "# measured" in line or "# assumed" in line
