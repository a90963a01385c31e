import numpy as np
import pytest

from tests.support.service import Service, task
from thinkwatt.energy.deficit import BrownianBattery

START = 1_767_225_600
SITE = """
[site]
base_load_w = 500
battery_initial_j = 2e5
outlook_horizon_s = 600
outlook_risk = 0.2
stale_after_s = 120
"""


def feed(service, energy_j):
    readings = [
        {"source": "roof", "at": START + 10 * (step + 1), "energy_j": each, "interval_s": 10}
        for step, each in enumerate(energy_j)
    ]
    assert service.post("/v1/harvest", readings)["refused"] == 0


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """A day with a drift of -20 W and a variance of 1e5 J²/s."""
    with Service(tmp_path_factory.mktemp("outlook"), SITE, clock="replay") as service:
        feed(service, np.random.default_rng(0).normal(4800, 1000, 8640).tolist())
        yield service


def test_the_outlook_is_near_the_closed_form_of_the_true_supply(noisy):
    outlook = noisy.get("/v1/outlook", horizon_s=900, risk=0.01)
    truth = BrownianBattery(-20.0, 1e5, noisy.get("/v1/status")["estimate"]["battery_j"])
    assert (outlook["horizon_s"], outlook["risk"], outlook["battery_j"]) == (900, 0.01, truth.battery_j)
    assert outlook["expected_deficit_j"] == pytest.approx(truth.mean_j(900), rel=0.1)
    assert outlook["deficit_probability"] == pytest.approx(truth.chance_of_deficit(900), rel=0.1)
    assert outlook["reserve_j"] == pytest.approx(truth.reserve_j(0.01, 900), rel=0.1)
    expected = {str(each): truth.quantile_j(each, 900) for each in (0.5, 0.9, 0.99)}
    assert outlook["deficit_bounds_j"] == pytest.approx(expected, rel=0.1)
    assert outlook["caveats"] == []


def test_metrics_give_the_outlook_at_the_sites_settings(noisy):
    outlook = noisy.get("/v1/outlook")
    assert outlook == noisy.get("/v1/outlook", horizon_s=600, risk=0.2)
    for name, field in {
        "horizon_seconds": "horizon_s",
        "deficit_joules": "expected_deficit_j",
        "deficit_probability": "deficit_probability",
        "reserve_joules": "reserve_j",
    }.items():
        assert noisy.metric(f"outlook_{name}") == outlook[field]
    for confidence, bound_j in outlook["deficit_bounds_j"].items():
        assert noisy.metric("outlook_deficit_bound_joules", confidence=confidence) == bound_j
    assert noisy.metric("outlook_caveat") == 0


@pytest.mark.parametrize(
    "query",
    ["horizon_s=0", "horizon_s=nan", "horizon_s=1e9", "horizon_s=1h", "risk=0", "risk=0.95", "horizon=60"],
)
def test_a_bad_query_is_refused_by_name(noisy, query):
    response = noisy.http.get(f"/v1/outlook?{query}")
    assert (response.status_code, response.json()["code"]) == (422, "invalid_request")
    assert response.json()["detail"].startswith(query.partition("=")[0] + ":")


def test_a_site_goes_from_no_data_to_an_outlook_to_stale(tmp_path):
    with Service(tmp_path, SITE, clock="replay") as service:
        empty = service.get("/v1/outlook")
        figures = [empty[name] for name in ("expected_deficit_j", "deficit_probability", "reserve_j")]
        assert [*figures, *empty["deficit_bounds_j"].values()] == [None] * 6
        assert [each["code"] for each in empty["caveats"]] == ["too_little_data"]
        assert service.metric("outlook_deficit_joules") is None
        assert service.metric("outlook_caveat", caveat="too_little_data") == 1

        # 200 W short for 600 s leaves 80 kJ, and the next 600 s need 120 kJ.
        feed(service, [3000] * 60)
        steady = service.get("/v1/outlook")
        assert (steady["expected_deficit_j"], steady["reserve_j"]) == pytest.approx((40_000, 120_000))
        assert steady["caveats"] == []

        service.post("/v1/dispatch", task(at=START + 800))
        (caveat,) = service.get("/v1/outlook")["caveats"]
        assert caveat["code"] == "stale_telemetry"
        assert "roof" in caveat["detail"]
        assert service.metric("outlook_caveat", caveat="stale_telemetry") == 1
