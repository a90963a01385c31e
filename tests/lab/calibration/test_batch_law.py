from dataclasses import astuple

import numpy as np
import pytest

from benchmarks import calibration_batches
from tests.support.parts import data_file
from thinkwatt.config.load import parse_site_file
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.batch_law import BatchMeasurements, fit_batch_law
from thinkwatt.lab.calibration.calibrate import calibrate
from thinkwatt.lab.calibration.columns import select
from thinkwatt.lab.calibration.report import render
from thinkwatt.lab.readers import read_table

SITE = '[[models]]\nname = "m"\njoules_per_token = 9\nseconds_per_token = 9\njoules_per_token2 = 1\n'
SERVER = '[[servers]]\nname = "{}"\nmodel = "m"\nmax_concurrent = 200\nbusy_w = 900\nidle_w = 70\n'
# By hand, from a = 0.01, b = 0.001, 400 W and 0.1 J a token.
LAYOUTS = [
    "model,batch_size,seconds_per_token,joules_per_token\nm,10,0.02,0.9\nm,40,0.05,0.6\nm,10,0.02,0.9\n"
    "m,100,0.11,0.54\n",
    "Model,Concurrency,Tokens per second,Power (W)\nm,10,500,450\nm,40,800,480\nm,100,909.0909,490.9091\n",
    "model,batch,itl_ms,watts\nm,10,20,450\nm,40,50,480\nm,100,110,490.9091\n",
    "model,batch_size,tokens,seconds,joules\nm,10,1000,20,900\nm,40,2000,100,1200\nm,100,500,55,270\n",
    "model,batch,seconds_per_token (ms),watts (kW)\nm,10,20,0.45\nm,40,50,0.48\nm,100,110,0.4909091\n",
    "model,batch,seconds_per_token,joules_per_token\n,,ms,mJ\nm,10,20,900\nm,40,50,600\nm,100,110,540\n",
]


@pytest.fixture
def fitted(tmp_path):
    def fit(log, site=SITE):
        (tmp_path / "costs").write_text(log, encoding="utf-8")
        result = calibrate(site, "site", None, read_table(tmp_path / "costs"))
        return parse_site_file(result.text, "site", {}), result

    return fit


@pytest.mark.parametrize("log", LAYOUTS)
def test_each_layout_gives_the_law_and_a_server(fitted, log):
    site, _ = fitted(log)
    (model,), (server,) = site.models, site.servers
    law = model.seconds_per_token, model.seconds_per_token_per_task, server.busy_w, model.joules_per_token
    assert law == pytest.approx((0.01, 0.001, 400, 0.1), rel=1e-3)
    assert (server.model, server.max_concurrent, model.joules_per_token2) == ("m", 100, None)


def test_idle_power_is_measured_at_a_batch_of_zero_and_otherwise_marked_as_assumed(fitted):
    assert fitted(LAYOUTS[2] + "m,0,,95\n")[0].servers[0].idle_w == 95
    _, result = fitted(LAYOUTS[2])
    assert "idle_w = 112  # assumed" in result.text
    assert "idle power was not measured" in render(result)


def test_a_throughput_that_looks_like_one_tasks_is_pointed_out(fitted):
    of_one_task = "model,batch,tokens_per_second,watts\nm,10,50,450\nm,40,20,480\nm,100,9,490\n"
    assert "not one task" in render(fitted(of_one_task)[1])
    assert "not one task" not in render(fitted(LAYOUTS[1])[1])


def test_servers_keep_their_own_settings_and_a_second_run_changes_nothing(fitted):
    site, result = fitted(LAYOUTS[0], SITE + SERVER.format("a") + SERVER.format("b"))
    assert [(each.name, each.max_concurrent, each.busy_w, each.idle_w) for each in site.servers] == [
        ("a", 200, 400, 70),
        ("b", 200, 400, 70),
    ]
    assert any("past the largest batch" in note for note in result.notes)
    assert fitted(LAYOUTS[0], result.text)[1].text == result.text


def test_runs_at_one_batch_size_are_priced_by_the_token_beside_a_server(fitted):
    runs = "".join(f"alone,8,{tokens},{tokens / 50},{tokens * 2}\n" for tokens in range(200, 1200, 200))
    site, _ = fitted(LAYOUTS[3] + runs)
    assert [server.model for server in site.servers] == ["m"]
    assert site.catalog().models["alone"].cost.energy_j(100) == pytest.approx(200)


@pytest.mark.parametrize(
    ("log", "site", "message"),
    [
        ("model,tokens,joules\n" + "m,500,5\n" * 5, SITE + SERVER.format("a"), "a model with servers needs"),
        ("model,batch,itl_ms,watts\nm,1,20,400\nm,2,21,410\n", SITE, "3 or more batch sizes"),
        ("model,batch,itl_ms\nm,1,20\nm,2,21\nm,4,22\n", SITE, "'joules_per_token' or 'watts'"),
        (LAYOUTS[2] + "m,-1,20,400\n", SITE, "line 5.*'-1'"),
    ],
)
def test_measurements_that_cannot_give_the_law_are_refused(fitted, log, site, message):
    with pytest.raises(InputError, match=message):
        fitted(log, site)


def test_the_error_is_of_a_batch_size_that_the_fit_did_not_see():
    batch, seconds = np.array([1.0, 2, 3, 3]), np.array([0.02, 0.03, 0.08, 0.08])
    assert fit_batch_law(BatchMeasurements(batch, seconds, 1 / batch)).errors["seconds"][2:] == pytest.approx(
        0.5
    )


def test_ml_energys_file_is_read_as_it_is_once_the_gpu_is_chosen():
    table = read_table(data_file("energy/mlenergy_v3.csv"))
    with pytest.raises(InputError, match="--where gpu_model="):
        calibrate(SITE, "site", None, table)
    (chosen,) = select([table], {"gpu_model": ["H100"], "model_id": ["Qwen/Qwen3-14B"]})
    result = calibrate(SITE, "site", None, chosen)
    law = astuple(result.batches["Qwen/Qwen3-14B"].law)
    assert law == pytest.approx((0.01275, 0.000259, 434, 0.072), rel=0.01)
    assert parse_site_file(result.text, "site", {}).servers[0].idle_w == 122


@pytest.mark.parametrize("quantity", ["seconds", "joules"])
def test_a_batch_size_left_out_is_predicted_within_five_percent_on_h100(quantity):
    data_file("energy/mlenergy_v3.csv")
    errors = calibration_batches.errors(calibration_batches.fits(gpu_model="H100"), quantity)
    assert len(errors) > 250
    assert np.median(errors) < 0.05
